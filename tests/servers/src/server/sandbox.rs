//! A temporary directory and one process at a time in it. Neither outlives this process.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

const PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct Sandbox {
    directory: PathBuf,
    /// User and group to run as, since PostgreSQL refuses root.
    owner: Option<(u32, u32)>,
    /// A process of its own, because a killed test runs no destructor.
    janitor: Child,
    process: Option<Child>,
}

impl Sandbox {
    pub(super) fn new() -> Sandbox {
        let parent = env::var_os("TXN_SERVER_TMPDIR").map_or_else(env::temp_dir, PathBuf::from);
        let directory = tempfile::TempDir::with_prefix_in("txn-server-", parent)
            .expect("a temporary directory");
        let is_root = fs::metadata(&directory).unwrap().uid() == 0;
        let janitor = Command::new("sh")
            .args(["-c", include_str!("janitor.sh"), "janitor"])
            .arg(directory.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            // Out of reach of signals to the test's own group.
            .process_group(0)
            .spawn()
            .expect("sh should start");
        let sandbox = Sandbox {
            directory: directory.keep(),
            owner: is_root.then(|| (nobody("-u"), nobody("-g"))),
            janitor,
            process: None,
        };
        sandbox.hand_over(&sandbox.directory);
        sandbox
    }

    pub(super) fn directory(&self) -> &Path {
        &self.directory
    }

    pub(super) fn data(&self) -> PathBuf {
        self.directory.join("data")
    }

    /// Gives a file to the user that the processes run as.
    pub(super) fn hand_over(&self, path: &Path) {
        if let Some((user, group)) = self.owner {
            chown(path, Some(user), Some(group)).expect("root should be able to chown");
        }
    }

    /// What the latest process has printed.
    pub(super) fn log(&self) -> String {
        let log = fs::read(self.directory.join("log")).unwrap_or_default();
        String::from_utf8_lossy(&log).into_owned()
    }

    /// Starts `command`'s program with its arguments, and returns the process id.
    pub(super) fn spawn(&mut self, command: &Command) -> u32 {
        let log = File::create(self.directory.join("log")).expect("a log file");
        let mut gated = Command::new("sh");
        // The program waits until the janitor knows of it.
        gated
            .args(["-c", r#"read -r go && exec "$@""#, "gate"])
            .arg(command.get_program())
            .args(command.get_args())
            .current_dir(&self.directory)
            // Variables such as PGHOSTADDR would send the clients to another server.
            .env_clear()
            .envs(env::vars_os().filter(|(name, _)| name == "PATH" || name == "LD_LIBRARY_PATH"))
            .env("LC_ALL", "C")
            .env("HOME", &self.directory)
            .env("TMPDIR", &self.directory)
            .stdin(Stdio::piped())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .process_group(0);
        if let Some((user, group)) = self.owner {
            gated.uid(user).gid(group);
        }
        let process = gated.spawn().unwrap_or_else(|error| {
            let directory = self.directory.display();
            panic!("cannot run in {directory}: {error}; as root, TMPDIR must be open to `nobody`")
        });
        let id = process.id();
        let mut gate = self.process.insert(process).stdin.take().unwrap();
        self.order(&format!("watch {id}"));
        writeln!(gate).expect("the process should be waiting");
        id
    }

    /// Runs `command` to its end, which must be a success.
    pub(super) fn run(&mut self, command: &Command) {
        self.spawn(command);
        let status = self.reap();
        assert!(status.success(), "{command:?}: {status}\n{}", self.log());
    }

    /// False if the process exits first.
    pub(super) fn wait_until(&mut self, condition: impl Fn(&Sandbox) -> bool) -> bool {
        let deadline = Instant::now() + PATIENCE;
        while self.is_running() {
            if condition(self) {
                return true;
            }
            assert!(Instant::now() < deadline, "a server hangs:\n{}", self.log());
            thread::sleep(Duration::from_millis(10));
        }
        false
    }

    fn is_running(&mut self) -> bool {
        let Some(process) = &mut self.process else {
            return false;
        };
        if process.try_wait().unwrap().is_some() {
            self.reap();
        }
        self.process.is_some()
    }

    /// Sends SIGKILL to the process, if there is one, and to its children.
    pub(super) fn kill(&mut self) {
        if self.process.is_some() {
            self.order("crash");
            self.reap();
        }
    }

    fn reap(&mut self) -> ExitStatus {
        let status = self.process.take().unwrap().wait().unwrap();
        // Its id is now free for a stranger.
        self.order("forget");
        status
    }

    fn order(&mut self, order: &str) {
        let orders = self.janitor.stdin.as_mut().unwrap();
        let answers = self.janitor.stdout.as_mut().unwrap();
        orders
            .write_all(format!("{order}\n").as_bytes())
            .and_then(|()| answers.read_exact(&mut [0]))
            .expect("the janitor should answer");
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // Waiting closes the janitor's input, its cue to clean up.
        let _ = self.janitor.wait();
        if let Some(process) = &mut self.process {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

fn nobody(flag: &str) -> u32 {
    let output = Command::new("id").args([flag, "nobody"]).output();
    let id = String::from_utf8(output.expect("id should run").stdout).unwrap();
    id.trim()
        .parse()
        .expect("as root, servers need the user `nobody`")
}
