//! Logins with no more privileges than an application has.

use crate::client::query;
use crate::unique_name;
use crate::url::Url;

/// Creates a login that may use the database of `admin_url`, and returns that URL as the login.
///
/// On PostgreSQL it is no superuser and a member of no role, and may create databases. On MariaDB
/// it has `PROCESS`, and all privileges on that database and on those whose names start with its
/// own name and `_`. On MySQL it also has what the manual lists. The server must be on loopback, and keeps the login.
#[track_caller]
pub fn restricted_login(admin_url: &str) -> String {
    let url = Url::parse(admin_url);
    let name = unique_name("app");
    // Without TLS, not every driver can send MySQL a password.
    let password = if url.is_postgres() { &name } else { "" };
    let create = match url.is_postgres() {
        true => format!("CREATE ROLE {name} LOGIN CREATEDB PASSWORD '{name}'"),
        false => format!(
            "CREATE USER {name}; GRANT PROCESS ON *.* TO {name};
             /*!80000 GRANT XA_RECOVER_ADMIN ON *.* TO {name} */;
             /*!80000 GRANT SELECT ON performance_schema.* TO {name} */;
             GRANT ALL ON `{}%`.* TO {name}",
            literally(&format!("{name}_"))
        ),
    };
    query(admin_url, &create);
    admit(admin_url, &url.as_login(&format!("{name}:{password}@")))
}

/// Lets the login of `login_url` use the database of `admin_url` too, and returns that URL as the
/// login. On PostgreSQL, tables that others own stay closed to it.
#[track_caller]
pub fn admit(admin_url: &str, login_url: &str) -> String {
    let url = Url::parse(admin_url);
    let (name, password) = Url::parse(login_url).login();
    let database = url.database();
    let grant = match url.is_postgres() {
        // Two grants on one object at once would fail with "tuple concurrently updated".
        true => format!(
            "SELECT pg_advisory_xact_lock(hashtext('grant'));
             GRANT ALL ON DATABASE \"{database}\" TO {name}; GRANT ALL ON SCHEMA public TO {name}"
        ),
        false => format!("GRANT ALL ON `{}`.* TO {name}", literally(database)),
    };
    query(admin_url, &grant);
    url.as_login(&format!("{name}:{password}@"))
}

/// In MariaDB's grants, `_` stands for any character.
fn literally(database: &str) -> String {
    database.replace('_', r"\_")
}
