//! PostgreSQL's bound values, encoded before there is a connection.
//!
//! Only a connection knows the OID of a custom type, which arrays and records also hold among
//! their bytes. So such a query is encoded twice: with a numbered stand-in for each OID, and with
//! its complement. Wherever the two results differ so, the real OID is put in later.

use diesel::QueryResult;
use diesel::internal::derives::multiconnection::AstPassHelper;
use diesel::pg::{Pg, PgMetadataLookup, PgTypeMetadata};
use diesel::query_builder::bind_collector::RawBytesBindCollector;
use diesel::query_builder::{AstPass, MoveableBindCollector, QueryFragment};
use diesel::result::Error;

type Values = RawBytesBindCollector<Pg>;

/// A type's stand-in is this plus twice its number, and its array's is the next. Zero is no OID.
const FIRST_STAND_IN: u32 = 1;

pub struct Binds {
    values: Values,
    types: Vec<TypeName>,
    gaps: Vec<Gap>,
}

/// With its schema.
type TypeName = (String, Option<String>);

/// Where a real OID belongs.
struct Gap {
    value: usize,
    place: Place,
    /// Among the OIDs of the custom types, each followed by its array's.
    oid: usize,
}

enum Place {
    Type,
    ArrayType,
    Bytes(usize),
}

#[derive(Default)]
struct StandIns {
    types: Vec<TypeName>,
    mask: u32,
}

impl PgMetadataLookup for StandIns {
    fn lookup_type(&mut self, name: &str, schema: Option<&str>) -> PgTypeMetadata {
        let wanted = (name.to_owned(), schema.map(str::to_owned));
        let number = (self.types.iter().position(|it| *it == wanted)).unwrap_or_else(|| {
            self.types.push(wanted);
            self.types.len() - 1
        });
        let oid = FIRST_STAND_IN + 2 * number as u32;
        PgTypeMetadata::new(oid ^ self.mask, (oid + 1) ^ self.mask)
    }
}

impl Binds {
    pub fn of(query: &dyn QueryFragment<Pg>) -> QueryResult<Binds> {
        let mut stand_ins = StandIns::default();
        let values = stand_ins.encode(query)?;
        let mut gaps = Vec::new();
        if !stand_ins.types.is_empty() {
            stand_ins.mask = u32::MAX;
            gaps = find_gaps(&values, &stand_ins.encode(query)?, stand_ins.types.len());
        }
        Ok(Binds {
            values,
            types: stand_ins.types,
            gaps,
        })
    }

    /// Appends the values, with the OIDs that `lookup` gives.
    fn fill(&self, collector: &mut Values, lookup: &mut dyn PgMetadataLookup) -> QueryResult<()> {
        let mut oids = Vec::new();
        for (name, schema) in &self.types {
            oids.extend(oids_of(&lookup.lookup_type(name, schema.as_deref()))?);
        }
        let first = collector.binds.len();
        collector.append_bind_data(&self.values);
        for gap in &self.gaps {
            let (oid, value) = (oids[gap.oid], first + gap.value);
            let [own, array] = oids_of(&collector.metadata[value])?;
            match (&gap.place, &mut collector.binds[value]) {
                (Place::Type, _) => collector.metadata[value] = PgTypeMetadata::new(oid, array),
                (Place::ArrayType, _) => collector.metadata[value] = PgTypeMetadata::new(own, oid),
                (&Place::Bytes(at), Some(bytes)) => {
                    bytes[at..at + 4].copy_from_slice(&oid.to_be_bytes());
                }
                (Place::Bytes(_), None) => {}
            }
        }
        Ok(())
    }
}

impl StandIns {
    fn encode(&mut self, query: &dyn QueryFragment<Pg>) -> QueryResult<Values> {
        let mut values = RawBytesBindCollector::new();
        query.collect_binds(&mut values, self, &Pg).map(|()| values)
    }
}

fn oids_of(metadata: &PgTypeMetadata) -> QueryResult<[u32; 2]> {
    let own = (metadata.oid()).map_err(|it| Error::SerializationError(it.into()))?;
    Ok([own, metadata.array_oid().unwrap_or_default()])
}

fn find_gaps(plain: &Values, inverted: &Values, types: usize) -> Vec<Gap> {
    let mut gaps = Vec::new();
    let mut compare = |value, place, plain: u32, inverted: u32| {
        let oid = plain.wrapping_sub(FIRST_STAND_IN) as usize;
        if plain == !inverted && oid < 2 * types {
            gaps.push(Gap { value, place, oid });
        }
    };
    for (value, both) in plain.metadata.iter().zip(&inverted.metadata).enumerate() {
        if let (Ok(plain), Ok(inverted)) = (oids_of(both.0), oids_of(both.1)) {
            compare(value, Place::Type, plain[0], inverted[0]);
            compare(value, Place::ArrayType, plain[1], inverted[1]);
        }
    }
    for (value, both) in plain.binds.iter().zip(&inverted.binds).enumerate() {
        for (at, (plain, inverted)) in words(both.0).zip(words(both.1)).enumerate() {
            compare(value, Place::Bytes(at), plain, inverted);
        }
    }
    gaps
}

/// The 32-bit number at each offset.
fn words(bytes: &Option<Vec<u8>>) -> impl Iterator<Item = u32> {
    let windows = bytes.as_deref().unwrap_or_default().array_windows();
    windows.copied().map(u32::from_be_bytes)
}

impl QueryFragment<Pg> for Binds {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, Pg>) -> QueryResult<()> {
        match pass.bind_collector() {
            Some((collector, lookup)) => self.fill(collector, lookup),
            None => pass.push_bind_collector_data(&self.values),
        }
    }
}
