//! Empty types that hold the places of the collections and the stream until those exist.

use crate::{Form, FormRef, Kind, Typed};

macro_rules! awaited {
    ($($name:ident $view:ident),*) => {$(
        #[derive(Clone, Default)]
        pub struct $name;
        pub type $view<'a> = &'a ();

        impl Typed for $name {
            const KIND: Kind = Kind::$name;
            type Large = ();
            type Ref<'a> = &'a ();
            fn from_form(_: Form<()>) -> Self { $name }
            fn into_form(self) -> Form<()> { Form::default() }
            fn view_of(_: FormRef<'_, ()>) -> &() { &() }
            fn view(&self) -> &() { &() }
            fn is_spent(&self) -> bool { true }
            fn drop_effort(_: &()) -> usize { 0 }
            fn heap_bytes(_: &()) -> usize { 0 }
        }
    )*};
}

awaited!(Stream StreamRef);
