//! Selling seats. No function passes a connection to another.

use diesel::prelude::*;
use diesel_async::{AsyncPgConnection, RunQueryDsl};
use txn_core::transactional;

pub type Db = txn_diesel_async::Db<AsyncPgConnection>;

diesel::table! {
    #[sql_name = "box_office_seat"]
    seat (number) { number -> Integer, guest -> Text }
}

diesel::table! {
    #[sql_name = "box_office_gift"]
    gift (name) { name -> Text, guest -> Text }
}

/// Sells both seats or neither. Gives whether the guest also got the poster.
#[transactional(retry = 3)]
pub async fn book(db: &Db, guest: &str, [left, right]: [i32; 2]) -> QueryResult<bool> {
    // The two inserts are on the wire together.
    tokio::try_join!(take_seat(db, guest, left), take_seat(db, guest, right))?;
    Ok(give_poster(db, guest).await.is_ok())
}

async fn take_seat(db: &Db, guest: &str, number: i32) -> QueryResult<usize> {
    diesel::insert_into(seat::table)
        .values((seat::number.eq(number), seat::guest.eq(guest)))
        .execute(&mut db.connection().await?)
        .await
}

/// There is one poster. Being `nested`, this can fail without losing the seats.
#[transactional(nested)]
async fn give_poster(db: &Db, guest: &str) -> QueryResult<usize> {
    diesel::insert_into(gift::table)
        .values((gift::name.eq("poster"), gift::guest.eq(guest)))
        .execute(&mut db.connection().await?)
        .await
}

pub async fn guests(db: &Db) -> QueryResult<Vec<(i32, String)>> {
    let by_seat = seat::table.order(seat::number);
    by_seat.load(&mut db.connection().await?).await
}
