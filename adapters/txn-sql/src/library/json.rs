//! JSON that reads back as the value that was written.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use serde::de::DeserializeOwned;
use serde::ser::{self, Serialize, Serializer};
use txn_core::{Error, ErrorKind};

use super::checks::misuse;

type Done = Result<(), serde_json::Error>;

/// Refuses a value that JSON cannot hold, or would change. `what` names it in the error.
pub fn to_json<T: Serialize + DeserializeOwned>(
    what: impl std::fmt::Display,
    value: &T,
) -> Result<String, Error> {
    let refusal =
        |why: &str, cause| Error::with_cause(ErrorKind::Misuse, &format!("{what} {why}"), cause);
    let json =
        serde_json::to_string(value).map_err(|it| refusal("cannot be written as JSON", it))?;
    let is_same =
        serde_json::from_str(&json).and_then(|it: T| Ok(Tally::of(&it)? == Tally::of(value)?));
    match is_same {
        Ok(true) => Ok(json),
        Ok(false) => Err(misuse(format!(
            "{what} would not come back from JSON unchanged; look for NaN, infinity, `Some(None)`, \
             `Some(())`, or an untagged variant that reads as another"
        ))),
        Err(cause) => Err(refusal("would not come back from JSON unchanged", cause)),
    }
}

/// The sum of the hashes of a value's parts. It ignores their order, which sets and maps do not keep.
#[derive(Default, PartialEq)]
struct Tally(u64);

impl Tally {
    fn of(value: &impl Serialize) -> Result<Tally, serde_json::Error> {
        let mut tally = Tally::default();
        value.serialize(&mut tally).map(|()| tally)
    }

    fn add(&mut self, part: impl Hash) -> &mut Tally {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(part);
        self.0 = self.0.wrapping_add(hash);
        self
    }
}

/// Methods that count their arguments, and then end as `$end` says.
macro_rules! parts {
    ($answer:ty, $end:expr; $($method:ident($($argument:ident: $type:ty),*))*) => {$(
        fn $method(self, $($argument: $type),*) -> Result<$answer, serde_json::Error> {
            Ok(self.add((stringify!($method), $($argument),*))).map($end)
        }
    )*};
}

impl Serializer for &mut Tally {
    type Ok = ();
    type Error = serde_json::Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    parts! { (), |_| ();
        serialize_bool(it: bool) serialize_char(it: char) serialize_str(it: &str) serialize_bytes(it: &[u8])
        serialize_i8(it: i8) serialize_i16(it: i16) serialize_i32(it: i32) serialize_i64(it: i64)
        serialize_u8(it: u8) serialize_u16(it: u16) serialize_u32(it: u32) serialize_u64(it: u64)
        serialize_i128(it: i128) serialize_u128(it: u128)
        serialize_none() serialize_unit() serialize_unit_struct(name: &'static str)
        serialize_unit_variant(name: &'static str, index: u32, variant: &'static str)
    }

    parts! { Self, std::convert::identity;
        serialize_seq(size: Option<usize>) serialize_map(size: Option<usize>) serialize_tuple(size: usize)
        serialize_struct(name: &'static str, size: usize)
        serialize_tuple_struct(name: &'static str, size: usize)
        serialize_tuple_variant(name: &'static str, index: u32, variant: &'static str, size: usize)
        serialize_struct_variant(name: &'static str, index: u32, variant: &'static str, size: usize)
    }

    fn serialize_f32(self, it: f32) -> Done {
        self.serialize_f64(it.into())
    }

    fn serialize_f64(self, it: f64) -> Done {
        self.serialize_u64(it.to_bits())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        value.serialize(self.add("some"))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Done {
        value.serialize(self.add(name))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Done {
        value.serialize(self.add(variant))
    }
}

macro_rules! compounds {
    ($($compound:ident: $($method:ident($($name:ident)?))+;)*) => {$(
        impl ser::$compound for &mut Tally {
            type Ok = ();
            type Error = serde_json::Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Done {
                $(self.add($name);)?
                value.serialize(&mut **self)
            })+

            fn end(self) -> Done {
                Ok(())
            }
        }
    )*};
}

compounds! {
    SerializeSeq: serialize_element();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeMap: serialize_key() serialize_value();
    SerializeStruct: serialize_field(name);
    SerializeStructVariant: serialize_field(name);
}
