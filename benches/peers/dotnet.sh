#!/usr/bin/env bash
# Usage: dotnet.sh [EFFORT]
# Prints `peer/case nanoseconds...` for System.Transactions. EFFORT scales the time spent.
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

[[ $(uname -sm) == "Linux x86_64" ]] || give_up "This .NET runtime is for Linux on x86-64."
need mono-mcs mono-runtime libmono-system-transactions4.0-cil

# Debian has no .NET, so the runtime is conda-forge's. It goes when this script ends.
command -v micromamba >/dev/null || give_up "The .NET runtime is fetched with micromamba."
micromamba create -q -y -p "$tmp/runtime" -c conda-forge dotnet-runtime=8.0.15 >&2
dotnet=$tmp/runtime/lib/dotnet/dotnet

# Mono only compiles it: .NET's facade assemblies forward to .NET's own System.Transactions.Local.
mcs -optimize+ -r:System.Transactions -out:"$tmp/DotnetBench.exe" "$here/DotnetBench.cs" >&2
echo '{"runtimeOptions":{"framework":{"name":"Microsoft.NETCore.App","version":"8.0.0"}}}' \
  >"$tmp/DotnetBench.runtimeconfig.json"
DOTNET_SYSTEM_GLOBALIZATION_INVARIANT=1 DOTNET_EnableDiagnostics=0 \
  "$dotnet" "$tmp/DotnetBench.exe" "${1:-1}"
