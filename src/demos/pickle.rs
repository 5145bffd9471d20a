//! A pickle reader that knows lists, dicts, numbers and NumPy arrays, and calls nothing. General crates cannot
//! rebuild NumPy's arrays, and let unknown classes pass.

use std::borrow::Cow;
use std::collections::HashMap;

use super::npy::{Dtype, row_major_position};
use crate::error::{Error, Result, ensure};
use crate::text::counted;

/// The instructions that are read, by their names in Python's `pickle` module.
mod op {
    pub const MARK: u8 = b'(';
    pub const EMPTY_TUPLE: u8 = b')';
    pub const STOP: u8 = b'.';
    pub const BINBYTES: u8 = b'B';
    pub const SHORT_BINBYTES: u8 = b'C';
    pub const BINFLOAT: u8 = b'G';
    pub const BININT: u8 = b'J';
    pub const BININT1: u8 = b'K';
    pub const BININT2: u8 = b'M';
    pub const NONE: u8 = b'N';
    pub const REDUCE: u8 = b'R';
    pub const BINUNICODE: u8 = b'X';
    pub const EMPTY_LIST: u8 = b']';
    pub const APPEND: u8 = b'a';
    pub const BUILD: u8 = b'b';
    pub const GLOBAL: u8 = b'c';
    pub const APPENDS: u8 = b'e';
    pub const BINGET: u8 = b'h';
    pub const LONG_BINGET: u8 = b'j';
    pub const BINPUT: u8 = b'q';
    pub const LONG_BINPUT: u8 = b'r';
    pub const SETITEM: u8 = b's';
    pub const TUPLE: u8 = b't';
    pub const SETITEMS: u8 = b'u';
    pub const EMPTY_DICT: u8 = b'}';
    pub const PROTO: u8 = 0x80;
    pub const TUPLE1: u8 = 0x85;
    pub const TUPLE2: u8 = 0x86;
    pub const TUPLE3: u8 = 0x87;
    pub const NEWTRUE: u8 = 0x88;
    pub const NEWFALSE: u8 = 0x89;
    pub const LONG1: u8 = 0x8a;
    pub const SHORT_BINUNICODE: u8 = 0x8c;
    pub const BINUNICODE8: u8 = 0x8d;
    pub const BINBYTES8: u8 = 0x8e;
    pub const STACK_GLOBAL: u8 = 0x93;
    pub const MEMOIZE: u8 = 0x94;
    pub const FRAME: u8 = 0x95;
    pub const BYTEARRAY8: u8 = 0x96;
    pub const READONLY_BUFFER: u8 = 0x98;
}

/// Values refer to one another by position, so shared and cyclic ones cost nothing.
pub(super) type Id = usize;

pub(super) enum Value<'a> {
    None,
    Number {
        value: f64,
        float: bool,
    },
    /// A whole number too large for a float to hold exactly.
    Long(i128),
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
    /// A list or a tuple.
    List(Vec<Id>),
    /// Keys and values in turn.
    Dict(Vec<Id>),
    Global(Global),
    Dtype(String),
    Array(Array),
    /// An array of objects, or of strings of any length.
    Objects(Vec<Id>),
}

#[derive(Default)]
pub(super) struct Array {
    pub shape: Vec<usize>,
    pub values: Vec<f32>,
    pub float: bool,
}

/// The only classes and functions that a file may refer to.
#[derive(Clone, Copy)]
pub(super) enum Global {
    Dict,
    List,
    Dtype,
    EmptyArray,
    ArrayFromBuffer,
    Scalar,
    Latin1,
    StringDtype,
}

impl Global {
    fn named(module: &str, name: &str) -> Result<Self> {
        Ok(match (&module.replace("._core", ".core")[..], name) {
            ("collections", "defaultdict" | "OrderedDict") => Self::Dict,
            ("builtins" | "__builtin__", "list") => Self::List,
            ("numpy", "dtype") => Self::Dtype,
            ("numpy", "ndarray") | ("numpy.core.multiarray", "_reconstruct") => Self::EmptyArray,
            ("numpy.core.numeric", "_frombuffer") => Self::ArrayFromBuffer,
            ("numpy.core.multiarray", "scalar") => Self::Scalar,
            ("numpy.core._internal", "_convert_to_stringdtype_kwargs") | ("numpy.dtypes", "StringDType") => {
                Self::StringDtype
            }
            ("_codecs", "encode") => Self::Latin1,
            _ => {
                return Err(Error::data(format!(
                    "the pickle holds `{module}.{name}`, and is refused; \
                     only lists, dicts, numbers and NumPy arrays are read"
                )));
            }
        })
    }
}

pub(super) struct Pickle<'a> {
    pub values: Vec<Value<'a>>,
    rest: &'a [u8],
    stack: Vec<Id>,
    marks: Vec<usize>,
    memo: HashMap<usize, Id>,
    /// How much more data may be copied. Without a limit, a small file could fill memory by reusing the same bytes.
    allowance: usize,
}

/// The dtype of an array of Python objects.
const OBJECTS: &str = "O";

/// The names in a pickled array of objects: text, or whole numbers.
pub(super) fn names(bytes: &[u8]) -> Result<Vec<String>> {
    let (values, root) = Pickle::parse(bytes)?;
    let Value::Objects(items) = &values[root] else { return Err(damaged()) };
    let mut allowance = 64 * bytes.len();
    let name = |(position, &id): (usize, &Id)| {
        let name = match &values[id] {
            Value::Text(text) => text.to_string(),
            Value::Bytes(bytes) => String::from_utf8_lossy(bytes).into(),
            Value::Long(number) => number.to_string(),
            Value::Number { value, .. } if value.is_finite() => value.to_string(),
            Value::Array(Array { values, .. }) if values.len() == 1 && values[0].abs() < 1e7 => {
                values[0].to_string()
            }
            _ => return Err(Error::data(format!("name {position} is neither text nor a number"))),
        };
        allowance = allowance.checked_sub(name.len()).ok_or_else(damaged)?;
        Ok(name)
    };
    items.iter().enumerate().map(name).collect()
}

/// A little-endian integer in two's complement. It saturates if it is too large.
fn signed(bytes: &[u8]) -> i128 {
    let Some((&highest, rest)) = bytes.split_last() else { return 0 };
    let push = |total: i128, &byte: &u8| total.saturating_mul(256).saturating_add(byte.into());
    rest.iter().rev().fold((highest as i8).into(), push)
}

fn damaged() -> Error {
    Error::data("the pickle is damaged or cut short")
}

impl<'a> Pickle<'a> {
    /// Every value in the file, and the outermost one.
    pub fn parse(bytes: &'a [u8]) -> Result<(Vec<Value<'a>>, Id)> {
        let mut pickle = Self {
            values: Vec::new(),
            rest: bytes,
            stack: Vec::new(),
            marks: Vec::new(),
            memo: HashMap::new(),
            allowance: 4 * bytes.len() + 65_536,
        };
        loop {
            match pickle.take(1)?[0] {
                op::STOP => return pickle.pop().map(|root| (pickle.values, root)),
                code => {
                    if let Some(value) = pickle.run(code)? {
                        pickle.stack.push(pickle.values.len());
                        pickle.values.push(value);
                    }
                }
            }
        }
    }

    /// Runs one instruction, and returns the value that it pushes, if it makes a new one.
    fn run(&mut self, code: u8) -> Result<Option<Value<'a>>> {
        let whole = |value: f64| Value::Number { value, float: false };
        Ok(Some(match code {
            op::NONE => Value::None,
            op::NEWTRUE => whole(1.0),
            op::NEWFALSE => whole(0.0),
            op::BININT1 => whole(self.unsigned(1)? as f64),
            op::BININT2 => whole(self.unsigned(2)? as f64),
            op::BININT => whole((self.unsigned(4)? as i32).into()),
            op::LONG1 => Value::Long(signed(self.length_prefixed(1)?)),
            op::BINFLOAT => Value::Number { value: Dtype::parse(">f8")?.number(self.take(8)?), float: true },
            op::SHORT_BINUNICODE => Value::Text(String::from_utf8_lossy(self.length_prefixed(1)?)),
            op::BINUNICODE => Value::Text(String::from_utf8_lossy(self.length_prefixed(4)?)),
            op::BINUNICODE8 => Value::Text(String::from_utf8_lossy(self.length_prefixed(8)?)),
            op::SHORT_BINBYTES => Value::Bytes(self.length_prefixed(1)?.into()),
            op::BINBYTES => Value::Bytes(self.length_prefixed(4)?.into()),
            op::BINBYTES8 | op::BYTEARRAY8 => Value::Bytes(self.length_prefixed(8)?.into()),
            op::EMPTY_LIST | op::EMPTY_TUPLE => Value::List(Vec::new()),
            op::EMPTY_DICT => Value::Dict(Vec::new()),
            op::TUPLE1 => Value::List(self.pop_last(1)?),
            op::TUPLE2 => Value::List(self.pop_last(2)?),
            op::TUPLE3 => Value::List(self.pop_last(3)?),
            op::TUPLE => Value::List(self.pop_marked()?),
            op::GLOBAL => Value::Global(Global::named(&self.line()?, &self.line()?)?),
            op::STACK_GLOBAL => match self.pop_values()? {
                [Value::Text(module), Value::Text(name)] => Value::Global(Global::named(module, name)?),
                _ => return Err(damaged()),
            },
            op::REDUCE => self.reduce()?,
            _ => return self.rearrange(code).map(|()| None),
        }))
    }

    /// Runs an instruction that makes no new value.
    fn rearrange(&mut self, code: u8) -> Result<()> {
        match code {
            op::PROTO => drop(self.take(1)?),
            op::FRAME => drop(self.take(8)?),
            op::READONLY_BUFFER => {}
            op::MARK => self.marks.push(self.stack.len()),
            op::MEMOIZE | op::BINPUT | op::LONG_BINPUT => {
                let key = match code {
                    op::MEMOIZE => self.memo.len(),
                    op::BINPUT => self.unsigned(1)?,
                    _ => self.unsigned(4)?,
                };
                self.memo.insert(key, self.top()?);
            }
            op::BINGET | op::LONG_BINGET => {
                let key = self.unsigned(if code == op::BINGET { 1 } else { 4 })?;
                self.stack.push(*self.memo.get(&key).ok_or_else(damaged)?);
            }
            op::APPEND | op::SETITEM | op::APPENDS | op::SETITEMS => {
                let items = match code {
                    op::APPEND => self.pop_last(1)?,
                    op::SETITEM => self.pop_last(2)?,
                    _ => self.pop_marked()?,
                };
                let target = self.top()?;
                let (Value::List(contents) | Value::Dict(contents)) = &mut self.values[target] else {
                    return Err(damaged());
                };
                contents.extend(items);
            }
            op::BUILD => self.build()?,
            _ => {
                return Err(Error::data(format!(
                    "the pickle uses instruction {code:#04x}, and is refused; \
                     only plain data in protocols 2 to 5 is read"
                )));
            }
        }
        Ok(())
    }

    /// Builds the value that Python would get by calling a [`Global`].
    fn reduce(&mut self) -> Result<Value<'a>> {
        let arguments = self.pop()?;
        let callee = self.pop()?;
        let value = match (&self.values[callee], &self.items(arguments)?[..]) {
            (Value::Global(Global::Dict), [] | [Value::Global(Global::List) | Value::None]) => {
                Value::Dict(Vec::new())
            }
            (Value::Global(Global::EmptyArray), _) => Value::Array(Array::default()),
            (Value::Global(Global::StringDtype), _) => Value::Dtype(OBJECTS.into()),
            (Value::Global(Global::Dtype), [Value::Text(code), ..]) if code.starts_with('O') => {
                Value::Dtype(OBJECTS.into())
            }
            (Value::Global(Global::Dtype), [Value::Text(code), ..]) if code.len() < 16 => {
                Dtype::parse(code).map(|_| Value::Dtype(code.to_string()))?
            }
            (Value::Global(Global::Latin1), [Value::Text(text), ..]) => {
                Value::Bytes(text.chars().map(|letter| letter as u8).collect())
            }
            (Value::Global(Global::Scalar), [Value::Dtype(code), Value::Bytes(bytes)])
                if Dtype::parse(code)?.is_text() =>
            {
                let dtype = Dtype::parse(code)?;
                Value::Text(dtype.text(bytes.get(..dtype.size).ok_or_else(damaged)?).into())
            }
            (Value::Global(Global::Scalar), [dtype, bytes]) => {
                Value::Array(self.array(&Value::List(Vec::new()), dtype, false, bytes)?)
            }
            (
                Value::Global(Global::ArrayFromBuffer),
                [bytes, dtype, shape, Value::Text(order), Value::List(axes)],
            ) if order == "K" => {
                Value::Array(self.transposed(self.array(shape, dtype, false, bytes)?, axes)?)
            }
            (
                Value::Global(Global::ArrayFromBuffer),
                [bytes, dtype, shape, Value::Text(order)]
                | [bytes, dtype, shape, Value::Text(order), Value::None],
            ) if order == "C" || order == "F" => {
                Value::Array(self.array(shape, dtype, order == "F", bytes)?)
            }
            _ => return Err(damaged()),
        };
        self.charge(value)
    }

    /// Gives a dtype its byte order, or an array its contents.
    fn build(&mut self) -> Result<()> {
        let state = self.pop()?;
        let target = self.top()?;
        let value = match (&self.values[target], &self.items(state)?[..]) {
            (Value::Dtype(code), _) if code == OBJECTS => return Ok(()),
            (Value::Array(_), [_, _, Value::Dtype(code), _, Value::List(items)]) if code == OBJECTS => {
                Value::Objects(items.clone())
            }
            (Value::Dtype(code), [_, Value::Text(order), ..]) if order.len() == 1 && code.len() < 16 => {
                Value::Dtype(format!("{order}{code}"))
            }
            (Value::Array(_), [_, shape, dtype, Value::Number { value: fortran, .. }, bytes]) => {
                Value::Array(self.array(shape, dtype, *fortran != 0.0, bytes)?)
            }
            _ => return Err(damaged()),
        };
        self.values[target] = self.charge(value)?;
        Ok(())
    }

    /// Deducts a new value's size from the allowance.
    fn charge(&mut self, value: Value<'a>) -> Result<Value<'a>> {
        let size = match &value {
            Value::Array(array) => array.values.len() + array.shape.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::Objects(items) => items.len(),
            Value::Text(text) => text.len(),
            _ => 0,
        };
        self.allowance = self
            .allowance
            .checked_sub(size)
            .ok_or_else(|| Error::data("the pickle claims far more data than the file holds"))?;
        Ok(value)
    }

    fn array(
        &self,
        shape: &Value<'_>,
        dtype: &Value<'_>,
        column_major: bool,
        bytes: &Value<'_>,
    ) -> Result<Array> {
        let (Value::List(shape), Value::Dtype(dtype), Value::Bytes(bytes)) = (shape, dtype, bytes) else {
            return Err(damaged());
        };
        let length = |&id: &Id| {
            if let Value::Number { value: length @ 0.0.., .. } = self.values[id] {
                Ok(length as usize)
            } else {
                Err(damaged())
            }
        };
        let shape = shape.iter().take(32).map(length).collect::<Result<Vec<_>>>()?;
        let dtype = Dtype::parse(dtype)?;
        ensure!(!dtype.is_text(), Error::data, "the pickle holds an array of text, and is refused");
        let claimed = shape.iter().fold(dtype.size, |size, &length| size.saturating_mul(length));
        ensure!(
            claimed == bytes.len(),
            Error::data,
            "an array of shape {shape:?} claims {}, but the file holds {}",
            counted(claimed, "byte"),
            bytes.len()
        );
        dtype.check(bytes)?;
        let mut values = vec![0.0; claimed / dtype.size];
        for (stored, element) in bytes.chunks(dtype.size).enumerate() {
            values[if column_major { row_major_position(stored, &shape) } else { stored }] =
                dtype.number(element) as f32;
        }
        Ok(Array { shape, values, float: dtype.is_float() })
    }

    /// The array whose axis `i` is this one's axis `axes[i]`, as NumPy's `transpose` makes it.
    fn transposed(&self, stored: Array, axes: &[Id]) -> Result<Array> {
        let axis = |&id: &Id| {
            if let Value::Number { value, .. } = self.values[id] { value as usize } else { usize::MAX }
        };
        let axes: Vec<usize> = axes.iter().map(axis).collect();
        if axes.len() != stored.shape.len() || !(0..axes.len()).all(|axis| axes.contains(&axis)) {
            return Err(damaged());
        }
        let stride = |axis: usize| stored.shape[axis + 1..].iter().product::<usize>();
        let value = |mut position: usize| {
            let mut source = 0;
            for &axis in axes.iter().rev() {
                source += position % stored.shape[axis] * stride(axis);
                position /= stored.shape[axis];
            }
            stored.values[source]
        };
        let values = (0..stored.values.len()).map(value).collect();
        Ok(Array {
            shape: axes.iter().map(|&axis| stored.shape[axis]).collect(),
            values,
            float: stored.float,
        })
    }

    /// The first items of a tuple of arguments. No known call takes more than are returned.
    fn items(&self, id: Id) -> Result<Vec<&Value<'a>>> {
        let Value::List(items) = &self.values[id] else { return Err(damaged()) };
        Ok(items.iter().take(16).map(|&item| &self.values[item]).collect())
    }

    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..count).ok_or_else(damaged)
    }

    fn unsigned(&mut self, size: usize) -> Result<usize> {
        Ok(self.take(size)?.iter().rev().fold(0, |total, &byte| total << 8 | usize::from(byte)))
    }

    fn length_prefixed(&mut self, length_size: usize) -> Result<&'a [u8]> {
        self.unsigned(length_size).and_then(|length| self.take(length))
    }

    fn line(&mut self) -> Result<String> {
        let length = self.rest.iter().position(|&byte| byte == b'\n').ok_or_else(damaged)?;
        Ok(String::from_utf8_lossy(&self.take(length + 1)?[..length]).into())
    }

    fn top(&self) -> Result<Id> {
        self.stack.last().copied().ok_or_else(damaged)
    }

    fn pop(&mut self) -> Result<Id> {
        self.stack.pop().ok_or_else(damaged)
    }

    fn pop_values(&mut self) -> Result<[&Value<'a>; 2]> {
        let (second, first) = (self.pop()?, self.pop()?);
        Ok([&self.values[first], &self.values[second]])
    }

    fn pop_last(&mut self, count: usize) -> Result<Vec<Id>> {
        let first = self.stack.len().checked_sub(count).ok_or_else(damaged)?;
        Ok(self.stack.split_off(first))
    }

    fn pop_marked(&mut self) -> Result<Vec<Id>> {
        let count =
            self.marks.pop().and_then(|mark| self.stack.len().checked_sub(mark)).ok_or_else(damaged)?;
        self.pop_last(count)
    }
}
