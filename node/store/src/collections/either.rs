//! One iterator type for a collection's two forms.

pub(super) enum Either<P, L> {
    Packed(P),
    Large(L),
}

impl<P: Iterator, L: Iterator<Item = P::Item>> Iterator for Either<P, L> {
    type Item = P::Item;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Either::Packed(items) => items.next(),
            Either::Large(items) => items.next(),
        }
    }

    #[inline]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(self, first: B, step: F) -> B {
        match self {
            Either::Packed(items) => items.fold(first, step),
            Either::Large(items) => items.fold(first, step),
        }
    }
}
