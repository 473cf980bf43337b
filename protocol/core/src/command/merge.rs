//! Makes one reply of those that several nodes gave to the same command.

use super::Merge;
use crate::resp::Value;

impl Merge {
    /// The merged reply. If the rule needs more than the replies, this is just the first reply.
    pub fn apply(self, replies: Vec<Value>) -> Value {
        let is_error = |reply: &Value| matches!(reply, Value::Error(_));
        let decisive = replies.iter().find(|reply| is_error(reply) != (self == Merge::AnyOk));
        if let Some(reply) = decisive {
            return reply.clone();
        }
        let mut merged =
            replies.into_iter().reduce(|a, b| self.combine(a, b)).unwrap_or(Value::Null);
        if let (Merge::Union, Value::Array(items)) = (self, &mut merged) {
            items.sort_by(|a, b| a.as_bytes().cmp(&b.as_bytes()));
            items.dedup();
        }
        merged
    }

    fn combine(self, first: Value, second: Value) -> Value {
        use Value::{Array, Integer, Map};
        match (self, first, second) {
            (Merge::Sum | Merge::SumByName, Integer(a), Integer(b)) => Integer(a.saturating_add(b)),
            (Merge::Min | Merge::And, Integer(a), Integer(b)) => Integer(a.min(b)),
            (Merge::Concat | Merge::Union, Array(mut a), Array(b)) => {
                a.extend(b);
                Array(a)
            }
            (Merge::And | Merge::SumByName, Array(a), Array(b)) => {
                Array(a.into_iter().zip(b).map(|(a, b)| self.combine(a, b)).collect())
            }
            (Merge::SumByName, Map(a), Map(b)) => {
                Map(a.into_iter().zip(b).map(|(a, b)| (a.0, self.combine(a.1, b.1))).collect())
            }
            (_, first, _) => first,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(rule: Merge, replies: &[&str], expected: &str) {
        let parse =
            |text: &str| Value::parse(text.replace(' ', "\r\n").as_bytes()).unwrap().unwrap().0;
        assert_eq!(rule.apply(replies.iter().map(|it| parse(it)).collect()), parse(expected));
    }

    #[test]
    fn each_rule_merges_as_its_name_says() {
        merged(Merge::Sum, &[":1 ", ":2 "], ":3 ");
        merged(Merge::Min, &[":2 ", ":1 "], ":1 ");
        merged(Merge::Concat, &["*1 +a ", "*1 +a "], "*2 +a +a ");
        merged(Merge::Union, &["*2 +b +a ", "*1 +b "], "*2 +a +b ");
        merged(Merge::And, &["*2 :1 :1 ", "*2 :0 :1 "], "*2 :0 :1 ");
        merged(Merge::SumByName, &["*2 +a :1 ", "*2 +a :2 "], "*2 +a :3 ");
    }

    #[test]
    fn an_error_wins_unless_any_success_will_do() {
        merged(Merge::Sum, &[":1 ", "-NO "], "-NO ");
        merged(Merge::AnyOk, &["-NO ", "+OK "], "+OK ");
        merged(Merge::AnyOk, &["-NO ", "-NEVER "], "-NO ");
    }
}
