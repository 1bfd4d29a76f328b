//! A serde deserializer over the positioned tree.

use std::fmt;
use std::slice;
use std::sync::Arc;

use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};

use super::scalar::{clipped, find_name, parse_bool, parse_integer};
use super::spanned::SPANNED;
use super::tree::{Content, Entry, Node};
use super::{Position, unknown};

/// Keys with this prefix are skipped, which gives anchors a place to live.
pub const EXTENSION_PREFIX: &str = "x-";

/// In `{ says: this, or that }` the words after the comma become a key without a value.
const COMMA_HINT: &str = ". If this goes on from a comma, put the whole value in quotes";

pub fn from_node<T: DeserializeOwned>(node: &Node) -> std::result::Result<T, (Position, String)> {
    T::deserialize(node).map_err(|error| (error.at.unwrap_or(node.at), error.message))
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    message: String,
    at: Option<Position>,
}

type Result<T> = std::result::Result<T, Error>;

impl de::Error for Error {
    fn custom<T: fmt::Display>(message: T) -> Error {
        Error { message: message.to_string(), at: None }
    }

    fn missing_field(field: &'static str) -> Error {
        Error::custom(format!("`{field}` is missing"))
    }

    fn duplicate_field(field: &'static str) -> Error {
        Error::custom(format!("`{field}` is given twice"))
    }

    fn unknown_field(field: &str, known: &'static [&'static str]) -> Error {
        Error::custom(unknown("key", field, known))
    }

    fn unknown_variant(variant: &str, known: &'static [&'static str]) -> Error {
        Error::custom(unknown("word", variant, known))
    }
}

impl Node {
    fn error(&self, message: String) -> Error {
        Error { message, at: Some(self.at) }
    }

    /// Places an error at this node, unless a node further in has claimed it.
    fn claim<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| Error { at: error.at.or(Some(self.at)), ..error })
    }

    fn expected(&self, what: &str) -> Error {
        let found = match &self.content {
            Content::Scalar { text, .. } if text.is_empty() => "nothing".to_owned(),
            Content::Scalar { text, .. } => format!("`{}`", clipped(text)),
            Content::List(_) => "a list".to_owned(),
            Content::Map(_) => "a map".to_owned(),
        };
        self.error(format!("expected {what}, found {found}"))
    }

    fn integer<T: TryFrom<i128> + fmt::Display>(&self, min: T, max: T) -> Result<T> {
        let number = self.text().and_then(parse_integer);
        T::try_from(number.ok_or_else(|| self.expected("a whole number"))?)
            .map_err(|_| self.expected(&format!("a number from {min} to {max}")))
    }

    fn entries(&self) -> Result<slice::Iter<'_, Entry>> {
        match &self.content {
            Content::Map(entries) => Ok(entries.iter()),
            _ if self.is_null() => Ok([].iter()),
            _ => Err(self.expected("a map of `key: value`")),
        }
    }
}

macro_rules! integers {
    ($($method:ident $visit:ident $type:ty,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            visitor.$visit(self.integer(<$type>::MIN, <$type>::MAX)?)
        }
    )*};
}

macro_rules! same_as {
    ($target:ident: $($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &Node {
    type Error = Error;

    integers! {
        deserialize_u8 visit_u8 u8, deserialize_u16 visit_u16 u16,
        deserialize_u32 visit_u32 u32, deserialize_u64 visit_u64 u64,
        deserialize_i8 visit_i8 i8, deserialize_i16 visit_i16 i16,
        deserialize_i32 visit_i32 i32, deserialize_i64 visit_i64 i64,
        deserialize_u128 visit_u128 u128, deserialize_i128 visit_i128 i128,
    }
    same_as!(deserialize_f64: deserialize_f32);
    same_as!(deserialize_str: deserialize_string deserialize_char deserialize_identifier);
    same_as!(deserialize_str: deserialize_bytes deserialize_byte_buf);

    /// A scalar is always text here: only the wanted type can say what it means.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match &self.content {
            Content::Scalar { text, .. } => visitor.visit_str(text),
            Content::List(_) => self.deserialize_seq(visitor),
            Content::Map(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let value = self.text().and_then(parse_bool);
        visitor.visit_bool(value.ok_or_else(|| self.expected("true or false"))?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let number = self.text().and_then(|text| text.trim().replace('_', "").parse::<f64>().ok());
        let number = number.filter(|number| number.is_finite());
        visitor.visit_f64(number.ok_or_else(|| self.expected("a number"))?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_str(self.text().ok_or_else(|| self.expected("a single value"))?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.entries() {
            Ok(entries) if entries.len() == 0 => visitor.visit_unit(),
            _ => Err(self.expected("no value")),
        }
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match &self.content {
            Content::List(items) => visitor.visit_seq(Items(items.iter().map(Arc::as_ref))),
            _ => visitor.visit_seq(Items((!self.is_null()).then_some(self).into_iter())),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value> {
        match &self.content {
            Content::List(items) if items.len() == length => self.deserialize_seq(visitor),
            _ => Err(self.error(format!("expected a list of {length} values"))),
        }
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: &str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value> {
        if name != SPANNED {
            return self.deserialize_tuple(length, visitor);
        }
        let [line, column] = [self.at.line, self.at.column].map(|number| Node {
            at: self.at,
            content: Content::Scalar { text: number.to_string(), plain: true },
        });
        visitor.visit_seq(Items([&line, &column, self].into_iter()))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_map(Entries { rest: self.entries()?, fields: None, value: self })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_map(Entries { rest: self.entries()?, fields: Some(fields), value: self })
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        let nothing = Node::empty(self.at);
        let (key, value) = match &self.content {
            Content::Map(entries) => match entries.as_slice() {
                [(key, value)] => (&**key, &**value),
                [(first, _), (second, _), ..] => {
                    let [first_name, second_name] =
                        [first, second].map(|key| clipped(key.text().unwrap_or("")));
                    return Err(second.error(format!(
                        "`{second_name}` cannot stand beside `{first_name}`: \
                         indent it further, or start a new list item"
                    )));
                }
                [] => (self, &nothing),
            },
            _ => (self, &nothing),
        };
        let word = key.text().filter(|word| !word.is_empty());
        if variants.is_empty() {
            // An enum without fixed variants looks the word up itself.
            let name = word.ok_or_else(|| key.expected("a name"))?;
            return visitor.visit_enum(Variant { name, value });
        }
        let word = word.ok_or_else(|| key.expected(&format!("one of {}", variants.join(", "))))?;
        let name =
            find_name(word, variants).ok_or_else(|| key.error(unknown("word", word, variants)))?;
        visitor.visit_enum(Variant { name, value })
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }
}

struct Items<I>(I);

impl<'de, 'a, I: Iterator<Item = &'a Node>> de::SeqAccess<'de> for Items<I> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.0.next().map(|item| item.claim(seed.deserialize(item))).transpose()
    }
}

struct Entries<'a> {
    rest: slice::Iter<'a, Entry>,
    /// The keys of a struct. A free map has none.
    fields: Option<&'static [&'static str]>,
    value: &'a Node,
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        for (key, value) in self.rest.by_ref() {
            self.value = value;
            let Some(fields) = self.fields else {
                return key.claim(seed.deserialize(&**key)).map(Some);
            };
            let word = key.text().unwrap_or("");
            if let Some(field) = find_name(word, fields) {
                return seed.deserialize(field.into_deserializer()).map(Some);
            }
            if !word.to_lowercase().starts_with(EXTENSION_PREFIX) {
                let hint = if value.is_null() { COMMA_HINT } else { "" };
                return Err(key.error(unknown("key", word, fields) + hint));
            }
        }
        Ok(None)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.value.claim(seed.deserialize(self.value))
    }
}

struct Variant<'a> {
    name: &'a str,
    value: &'a Node,
}

impl<'de, 'a> de::EnumAccess<'de> for Variant<'a> {
    type Error = Error;
    type Variant = &'a Node;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, &'a Node)> {
        seed.deserialize(self.name.into_deserializer()).map(|variant| (variant, self.value))
    }
}

impl<'de> de::VariantAccess<'de> for &Node {
    type Error = Error;

    fn unit_variant(self) -> Result<()> {
        de::Deserialize::deserialize(self)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        self.claim(seed.deserialize(self))
    }

    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_tuple(self, length, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.claim(de::Deserializer::deserialize_struct(self, "", fields, visitor))
    }
}
