//! A value of any type, for code that handles all six alike.

use crate::{
    Hash, HashRef, Kind, List, ListRef, Set, SetRef, SortedSet, SortedSetRef, Stream, StreamRef,
    Text, Typed,
};

#[derive(Clone)]
pub enum Value {
    String(Text),
    List(List),
    Set(Set),
    SortedSet(SortedSet),
    Hash(Hash),
    Stream(Stream),
}

#[derive(Clone, Copy)]
pub enum ValueRef<'a> {
    String(&'a [u8]),
    List(ListRef<'a>),
    Set(SetRef<'a>),
    SortedSet(SortedSetRef<'a>),
    Hash(HashRef<'a>),
    Stream(StreamRef<'a>),
}

/// Evaluates `$body` with `$inner` bound to whatever a [`Value`] holds.
macro_rules! each_value {
    ($value:expr, $inner:ident => $body:expr) => {
        match $value {
            Value::String($inner) => $body,
            Value::List($inner) => $body,
            Value::Set($inner) => $body,
            Value::SortedSet($inner) => $body,
            Value::Hash($inner) => $body,
            Value::Stream($inner) => $body,
        }
    };
}

/// Evaluates `$body` with `$T` naming the type of a [`Kind`].
macro_rules! with_type {
    ($kind:expr, $T:ident => $body:expr) => {
        with_type!(@match $kind, $T, $body, String Text, List List, Set Set, SortedSet SortedSet,
            Hash Hash, Stream Stream)
    };
    (@match $kind:expr, $T:ident, $body:expr, $($variant:ident $type:ident),*) => {
        match $kind {
            $(Kind::$variant => {
                type $T = crate::$type;
                $body
            })*
        }
    };
}

pub(crate) use {each_value, with_type};

impl Value {
    pub fn kind(&self) -> Kind {
        self.view().kind()
    }

    pub fn view(&self) -> ValueRef<'_> {
        match self {
            Value::String(text) => ValueRef::String(text.view()),
            Value::List(list) => ValueRef::List(list.view()),
            Value::Set(set) => ValueRef::Set(set.view()),
            Value::SortedSet(sorted) => ValueRef::SortedSet(sorted.view()),
            Value::Hash(hash) => ValueRef::Hash(hash.view()),
            Value::Stream(stream) => ValueRef::Stream(stream.view()),
        }
    }

    /// See [`Typed::is_spent`].
    pub fn is_spent(&self) -> bool {
        each_value!(self, typed => typed.is_spent())
    }
}

impl ValueRef<'_> {
    pub fn kind(self) -> Kind {
        match self {
            ValueRef::String(_) => Kind::String,
            ValueRef::List(_) => Kind::List,
            ValueRef::Set(_) => Kind::Set,
            ValueRef::SortedSet(_) => Kind::SortedSet,
            ValueRef::Hash(_) => Kind::Hash,
            ValueRef::Stream(_) => Kind::Stream,
        }
    }
}

macro_rules! value_from {
    ($($variant:ident $type:ident),*) => {
        $(impl From<$type> for Value {
            fn from(value: $type) -> Value {
                Value::$variant(value)
            }
        })*
    };
}

value_from!(String Text, List List, Set Set, SortedSet SortedSet, Hash Hash, Stream Stream);
