//! Which keys a settings type takes, learned from its `Deserialize` so that no list can go stale.

use std::{fmt, iter};

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, Deserializer, IntoDeserializer, Visitor};

#[derive(Debug)]
pub enum Shape {
    /// Fixed keys.
    Section(Vec<(&'static str, Shape)>),
    /// Keys of the user's choice.
    Map(Box<Shape>),
    List(Box<Shape>),
    Choice(&'static [&'static str]),
    Switch,
    Integer,
    Text,
}

impl Shape {
    pub fn of<T: DeserializeOwned>() -> Self {
        Self::at::<T>(&[])
    }

    fn at<T: DeserializeOwned>(path: &[&'static str]) -> Self {
        let below = |step| Self::at::<T>(&[path, &[step]].concat());
        match T::deserialize(ShapeProbe(path)).err() {
            Some(Asked::Section(names)) => Self::Section(names.iter().map(|&name| (name, below(name))).collect()),
            Some(Asked::Map) => Self::Map(Box::new(below(""))),
            Some(Asked::List) => Self::List(Box::new(below(""))),
            Some(Asked::Leaf(shape)) => shape,
            None => Self::Text,
        }
    }

    /// Every key that holds a value, with its sections in front: `source.tls.mode`.
    pub fn keys(&self) -> Vec<(String, &Self)> {
        let Self::Section(fields) = self else { return Vec::new() };
        let mut keys = Vec::new();
        for (name, shape) in fields {
            match shape {
                Self::Section(_) => {
                    keys.extend(shape.keys().into_iter().map(|(key, shape)| (format!("{name}.{key}"), shape)));
                }
                _ => keys.push((name.to_string(), shape)),
            }
        }
        keys
    }

    /// Completes "must be ...".
    pub(super) fn expectation(&self) -> String {
        match self {
            Self::Section(_) | Self::Map(_) => "a section with keys of its own".into(),
            Self::List(item) if matches!(**item, Self::Section(_)) => "a list of [[sections]] in the file".into(),
            Self::List(_) => "a list, such as [\"a\", \"b\"]".into(),
            Self::Choice(choices) => format!("one of {}", choices.join(", ")),
            Self::Switch => "true or false".into(),
            Self::Integer => "a whole number".into(),
            Self::Text => "text in quotes".into(),
        }
    }
}

/// What a type asked of the probe. It travels as the error, which ends the walk.
#[derive(Debug)]
enum Asked {
    Section(&'static [&'static str]),
    Map,
    List,
    Leaf(Shape),
}

impl fmt::Display for Asked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl std::error::Error for Asked {}

impl de::Error for Asked {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self::Leaf(Shape::Text)
    }
}

/// Leads a type down a path of keys, and reports what it asks for at the end.
struct ShapeProbe<'a>(&'a [&'static str]);

impl ShapeProbe<'_> {
    fn enter<'de, V: Visitor<'de>>(self, visitor: V, here: Asked) -> Result<V::Value, Asked> {
        let (key, rest) = self.0.split_first().ok_or(here)?;
        visitor.visit_map(MapDeserializer::new(iter::once((*key, ShapeProbe(rest)))))
    }
}

impl IntoDeserializer<'_, Asked> for ShapeProbe<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! leaves {
    ($shape:ident: $($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Asked> {
            Err(Asked::Leaf(Shape::$shape))
        }
    )*};
}

type Names = &'static [&'static str];

impl<'de> Deserializer<'de> for ShapeProbe<'_> {
    type Error = Asked;

    leaves!(Text: deserialize_any);
    leaves!(Switch: deserialize_bool);
    leaves!(Integer: deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);
    leaves!(Integer: deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64);
    serde::forward_to_deserialize_any! {
        f32 f64 char str string bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Asked> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value, Asked> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &'static str, choices: Names, _: V) -> Result<V::Value, Asked> {
        Err(Asked::Leaf(Shape::Choice(choices)))
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &'static str, names: Names, visitor: V) -> Result<V::Value, Asked> {
        self.enter(visitor, Asked::Section(names))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Asked> {
        self.enter(visitor, Asked::Map)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Asked> {
        let (_, rest) = self.0.split_first().ok_or(Asked::List)?;
        visitor.visit_seq(SeqDeserializer::new(iter::once(ShapeProbe(rest))))
    }
}
