//! Running this program again as each of the services.

use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::{orders, payments};

/// Has the service's name, its address, its database, and the address of the payment service.
const SERVICE: &str = "EXAMPLE_SERVICE";

pub struct System {
    pub orders: Service,
    pub payments: Service,
    _files: Option<TempDir>,
}

pub struct Service {
    name: &'static str,
    pub address: String,
    pub database: String,
    payments: String,
}

/// It is killed when dropped.
pub struct Process(Child);

impl System {
    pub fn on_sqlite() -> Result<System> {
        let files = tempfile::tempdir()?;
        let [orders, payments] = ["orders.db", "payments.db"]
            .map(|it| format!("sqlite:{}", files.path().join(it).display()));
        let system = System::on(&orders, &payments)?;
        Ok(System {
            _files: Some(files),
            ..system
        })
    }

    pub fn on(orders: &str, payments: &str) -> Result<System> {
        let free = [(); 2].map(|()| std::net::TcpListener::bind("127.0.0.1:0"));
        let address = |at: usize| {
            free[at]
                .as_ref()
                .ok()
                .and_then(|it| it.local_addr().ok())
                .context("no port is free")
        };
        let service = |name, at, database: &str| {
            anyhow::Ok(Service {
                name,
                address: address(at)?.to_string(),
                database: database.to_owned(),
                payments: address(1)?.to_string(),
            })
        };
        Ok(System {
            orders: service("orders", 0, orders)?,
            payments: service("payments", 1, payments)?,
            _files: None,
        })
    }
}

impl Service {
    pub fn start(&self) -> Result<Process> {
        let mut command = Command::new(std::env::current_exe()?);
        command.env(
            SERVICE,
            [self.name, &self.address, &self.database, &self.payments].join("\n"),
        );
        if cfg!(test) {
            command
                .arg("every_order_is_paid_once_on_sqlite")
                .stdout(Stdio::null());
        }
        Ok(Process(command.stdin(Stdio::piped()).spawn()?))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _already_ended = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// In a service's process this does not return. It ends with its parent.
pub async fn serve_if_asked() -> Result<()> {
    let settings = std::env::var(SERVICE).unwrap_or_default();
    let [name, address, database, payments] = Vec::from_iter(settings.lines())[..] else {
        return Ok(());
    };
    std::thread::spawn(|| std::process::exit(std::io::stdin().lines().count() as i32));
    let listener = tokio::net::TcpListener::bind(address).await?;
    match name {
        "orders" => orders::serve(listener, database, payments).await,
        _ => payments::serve(listener, database).await,
    }
}
