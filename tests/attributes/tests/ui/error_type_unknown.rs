use txn_core::{Scope, Transaction};

fn blocking() -> anyhow::Result<()> {
    Scope::default().run(|| {
        Transaction::require()?;
        Ok(())
    })?;
    Ok(())
}

async fn awaiting() -> anyhow::Result<()> {
    Scope::default()
        .run_async(async {
            Transaction::require()?;
            Ok(())
        })
        .await?;
    Ok(())
}

async fn retrying() -> anyhow::Result<()> {
    Scope::default()
        .retry(3)
        .run_async(|| async {
            Transaction::require()?;
            Ok(())
        })
        .await?;
    Ok(())
}

fn main() {}
