//! A box office on diesel-async and PostgreSQL, in a throwaway server:
//! `scripts/with-servers cargo run -p txn-diesel-async-example --example box_office`.

mod office;

use diesel_async::SimpleAsyncConnection;
use txn_core::BoxError;

use crate::office::{Db, book, guests};

const SCHEMA: &str = "
    DROP TABLE IF EXISTS box_office_seat, box_office_gift;
    CREATE TABLE box_office_seat (number INTEGER PRIMARY KEY, guest TEXT NOT NULL);
    CREATE TABLE box_office_gift (name TEXT PRIMARY KEY, guest TEXT NOT NULL)";

async fn open_for_the_evening() -> Result<Vec<(i32, String)>, BoxError> {
    let url = std::env::var("TXN_POSTGRES_URL").map_err(|_| "set TXN_POSTGRES_URL")?;
    let db = Db::connect(&url).await?;
    db.connection().await?.batch_execute(SCHEMA).await?;

    for (guest, seats) in [("Ada", [1, 2]), ("Ben", [3, 2]), ("Cy", [4, 5])] {
        match book(&db, guest, seats).await {
            Ok(true) => println!("{guest} is booked, and gets the poster"),
            Ok(false) => println!("{guest} is booked"),
            Err(error) => println!("no seats for {guest}: {error}"),
        }
    }
    Ok(guests(&db).await?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    for (seat, guest) in open_for_the_evening().await? {
        println!("seat {seat}: {guest}");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_pair_of_seats_is_sold_whole_and_a_missing_gift_fails_no_booking() {
    let seats = open_for_the_evening().await.unwrap();
    let seats = Vec::from_iter(seats.iter().map(|(seat, guest)| (*seat, guest.as_str())));
    assert_eq!(seats, [(1, "Ada"), (2, "Ada"), (4, "Cy"), (5, "Cy")]);
}
