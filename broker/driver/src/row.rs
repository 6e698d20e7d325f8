//! A row of a query's result, from any driver.

mod postgres;

use bytes::Bytes;
use rowmq_api::Name;
use sqlx::{Row as _, mysql::MySqlRow};

use crate::{Error, FromInt, Result, Value};

enum Columns {
    Sqlite(Vec<Value>),
    Postgres(postgres::Columns),
    MySql(MySqlRow),
}

/// A row, whose columns are read from left to right.
pub struct Row {
    columns: Columns,
    next_index: usize,
}

impl Row {
    pub(crate) fn from_values(values: Vec<Value>) -> Self {
        Self { columns: Columns::Sqlite(values), next_index: 0 }
    }

    pub(crate) fn from_postgres(bytes: Bytes) -> Self {
        Self { columns: Columns::Postgres(postgres::Columns::new(bytes)), next_index: 0 }
    }

    pub(crate) fn from_mysql(row: MySqlRow) -> Self {
        Self { columns: Columns::MySql(row), next_index: 0 }
    }

    fn next_column(&mut self) -> usize {
        self.next_index += 1;
        self.next_index - 1
    }

    /// Reads an integer column as a number, an id, an offset or a time.
    pub fn int<T: FromInt>(&mut self) -> Result<T> {
        self.number().map(T::from_int)
    }

    fn number(&mut self) -> Result<i64> {
        let column = self.next_column();
        match &mut self.columns {
            Columns::Postgres(columns) => columns.next_int().ok_or(Error::Damaged("number")),
            Columns::MySql(row) => Ok(row.try_get_unchecked(column)?),
            Columns::Sqlite(values) => match values.get(column) {
                Some(Value::Int(number)) => Ok(*number),
                _ => Err(Error::Damaged("number")),
            },
        }
    }

    pub fn slice(&mut self) -> Result<&[u8]> {
        let column = self.next_column();
        match &mut self.columns {
            Columns::Postgres(columns) => columns.next_bytes().ok_or(Error::Damaged("value")),
            Columns::MySql(row) => Ok(row.try_get_unchecked(column)?),
            Columns::Sqlite(values) => match values.get(column) {
                Some(Value::Bytes(bytes)) => Ok(bytes),
                _ => Err(Error::Damaged("value")),
            },
        }
    }

    /// Reads a copy of the column. A shared slice would keep the driver's whole read buffer alive.
    pub fn bytes(&mut self) -> Result<Bytes> {
        self.slice().map(Bytes::copy_from_slice)
    }

    pub fn text(&mut self) -> Result<String> {
        self.slice().map(|bytes| String::from_utf8_lossy(bytes).into_owned())
    }

    /// Reads a name, or `None` if the column is empty.
    pub fn optional_name(&mut self) -> Result<Option<Name>> {
        let text = Some(self.text()?).filter(|text| !text.is_empty());
        text.map(|text| text.parse().map_err(|_| Error::Damaged("name"))).transpose()
    }

    pub fn name(&mut self) -> Result<Name> {
        self.text()?.parse().map_err(|_| Error::Damaged("name"))
    }
}
