//! Runs what the manual tells users to write.

mod actix_recipe;
mod axum_recipe;
mod links;
#[cfg(unix)]
mod porting;
