//! Parameters that own their bytes, so that a statement can finish after its caller has gone.

use bytes::{Bytes, BytesMut};
use tokio_postgres::types::{BorrowToSql, Format, IsNull, ToSql, Type, to_sql_checked};
use txn_core::BoxError;

use crate::error::{Cause, Result};

#[derive(Debug)]
pub(crate) struct Encoded {
    /// `None` for `NULL`.
    bytes: Option<Bytes>,
    format: Format,
}

pub(crate) fn encode(parameters: &[impl BorrowToSql], types: &[Type]) -> Result<Vec<Encoded>> {
    let (expected, given) = (types.len(), parameters.len());
    if expected != given {
        return Err(Cause::ParameterCount { expected, given }.into());
    }
    let (mut buffer, mut encoded) = (BytesMut::new(), Vec::with_capacity(given));
    for (number, (parameter, kind)) in (1..).zip(parameters.iter().zip(types)) {
        let parameter = parameter.borrow_to_sql();
        let is_null = (parameter.to_sql_checked(kind, &mut buffer))
            .map_err(|cause| Cause::Parameter { number, cause })?;
        let bytes = buffer.split().freeze();
        encoded.push(Encoded {
            bytes: matches!(is_null, IsNull::No).then_some(bytes),
            format: parameter.encode_format(kind),
        });
    }
    Ok(encoded)
}

impl Encoded {
    pub fn size(&self) -> usize {
        self.bytes.as_ref().map_or(0, Bytes::len)
    }
}

impl ToSql for Encoded {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        let Some(bytes) = &self.bytes else {
            return Ok(IsNull::Yes);
        };
        out.extend_from_slice(bytes);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        self.format
    }

    to_sql_checked!();
}
