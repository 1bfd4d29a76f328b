//! Reading one word as a variant of either of two enums, without losing its position.

use serde::de::value::{EnumAccessDeserializer, Error as ValueError};
use serde::de::{DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, Error};
use serde::de::{IntoDeserializer, VariantAccess, Visitor};

/// The words that the enum `T` takes.
pub fn variant_names<T: DeserializeOwned>() -> &'static [&'static str] {
    let mut names: &[&str] = &[];
    // The probe always fails, since it wants only the names that `T` hands it.
    T::deserialize(NameProbe(&mut names)).ok();
    names
}

struct NameProbe<'a>(&'a mut &'static [&'static str]);

impl<'de> Deserializer<'de> for NameProbe<'_> {
    type Error = ValueError;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, ValueError> {
        Err(ValueError::custom("only names are wanted"))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, ValueError> {
        *self.0 = variants;
        self.deserialize_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}

/// A variant whose name has been read, and whose value has not.
pub struct NamedVariant<A>(pub &'static str, pub A);

impl<'de, A: VariantAccess<'de>> NamedVariant<A> {
    pub fn parse<T: DeserializeOwned>(self) -> Result<T, A::Error> {
        T::deserialize(EnumAccessDeserializer::new(self))
    }
}

impl<'de, A: VariantAccess<'de>> EnumAccess<'de> for NamedVariant<A> {
    type Error = A::Error;
    type Variant = A;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, A), A::Error> {
        Ok((seed.deserialize(self.0.into_deserializer())?, self.1))
    }
}
