//! Lists the keys of a server, in all its databases.

use slotmesh_protocol::resp::Value;

use crate::member::{Info, Member, MemberError};

const PAGE_KEYS: &str = "128";

pub(super) struct KeyScan {
    member: Member,
    /// Those that are left, the current one last.
    databases: Vec<u32>,
    cursor: Option<String>,
}

pub(super) struct Page {
    pub(super) db: u32,
    pub(super) keys: Vec<Vec<u8>>,
}

impl KeyScan {
    pub(super) async fn new(mut member: Member) -> Result<Self, MemberError> {
        let mut databases = Info::parse(&member.run(&["INFO", "keyspace"]).await?).databases();
        databases.reverse();
        Ok(KeyScan { member, databases, cursor: None })
    }

    pub(super) async fn next(&mut self) -> Result<Option<Page>, MemberError> {
        let Some(&db) = self.databases.last() else { return Ok(None) };
        if self.cursor.is_none() {
            self.member.select(db).await?;
        }
        let cursor = self.cursor.as_deref().unwrap_or("0");
        let reply = self.member.query(&["SCAN", cursor, "COUNT", PAGE_KEYS]).await?;
        let Some([cursor, Value::Array(keys)]) = reply.as_array() else {
            return Err(self.member.error("the reply to SCAN cannot be read"));
        };
        self.cursor = cursor.as_str().filter(|cursor| *cursor != "0").map(String::from);
        if self.cursor.is_none() {
            self.databases.pop();
        }
        Ok(Some(Page {
            db,
            keys: keys.iter().filter_map(Value::as_bytes).map(Vec::from).collect(),
        }))
    }
}

impl Page {
    /// Splits the keys into those that another server has, and those that it lacks.
    pub(super) async fn split_by_presence(
        self,
        other: &mut Member,
    ) -> Result<[Page; 2], MemberError> {
        let mut pages = [(); 2].map(|()| Page { db: self.db, keys: Vec::new() });
        // A server that lacks the database has none of them.
        let mut replies = Vec::new();
        if !matches!(other.call(&["SELECT", &self.db.to_string()]).await?, Value::Error(_)) {
            let commands = Vec::from_iter(self.keys.iter().map(|key| [&b"EXISTS"[..], key]));
            replies = other.pipeline(&commands).await?;
        }
        for (index, key) in self.keys.into_iter().enumerate() {
            pages[usize::from(replies.get(index) != Some(&Value::Integer(1)))].keys.push(key);
        }
        Ok(pages)
    }
}
