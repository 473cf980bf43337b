//! The list of the files that make up the AOF, in Redis 7's format.
//!
//! ```text
//! file appendonly.aof.2.base.rdb seq 2 type b
//! file appendonly.aof.5.incr.aof seq 5 type i
//! ```

use std::fmt::{self, Write};

use slotmesh_core::resp::split_words;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: String,
    pub seq: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    /// The data as it was at the last rewrite.
    pub base: Option<Part>,
    /// The commands since, in order.
    pub increments: Vec<Part>,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Manifest, String> {
        let (mut manifest, mut offset) = (Manifest::default(), 0);
        for line in text.split_inclusive(|byte| *byte == b'\n') {
            manifest.add_line(line).map_err(|cause| format!("at offset {offset}: {cause}"))?;
            offset += line.len();
        }
        if manifest.parts().next().is_none() {
            return Err("at offset 0: the manifest lists no file".into());
        }
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let line = line.strip_suffix(b"\n").ok_or("the last line is cut short")?.trim_ascii();
        if line.is_empty() || line.starts_with(b"#") {
            return Ok(());
        }
        let words = split_words(line).map_err(|_| "a line has unbalanced quotes")?;
        let words: Vec<_> = words.argv().iter().collect();
        let value = |key: &[u8]| {
            let [_, value] = words.as_chunks().0.iter().find(|[name, _]| *name == key)?;
            str::from_utf8(value).ok()
        };
        let seq = value(b"seq").and_then(|seq| seq.parse::<i64>().ok()?.try_into().ok());
        let (Some(name), Some(seq), Some(kind)) = (value(b"file"), seq, value(b"type")) else {
            return Err("a line lacks its file, seq or type");
        };
        if matches!(name, "" | "." | "..") || name.contains('/') {
            return Err("a file lies outside the directory");
        }
        let part = Part { name: name.into(), seq };
        match kind {
            "b" if self.base.is_none() => self.base = Some(part),
            "i" if self.increments.last().is_none_or(|last| last.seq < seq) => {
                self.increments.push(part);
            }
            "b" | "i" => return Err("the files are out of order"),
            // History: replaced by a rewrite, and about to be removed.
            "h" => {}
            _ => return Err("a file has an unknown type"),
        }
        Ok(())
    }

    /// In the order in which they are loaded.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }
}

impl fmt::Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let base = self.base.iter().map(|part| (part, 'b'));
        for (part, kind) in base.chain(self.increments.iter().map(|part| (part, 'i'))) {
            writeln!(f, "file {} seq {} type {kind}", quoted(&part.name), part.seq)?;
        }
        Ok(())
    }
}

fn quoted(name: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte);
    if name.bytes().all(is_plain) {
        return name.into();
    }
    let mut text = String::from('"');
    for byte in name.bytes() {
        let _ = if is_plain(byte) {
            text.write_char(byte.into())
        } else {
            write!(text, "\\x{byte:02x}")
        };
    }
    text + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn history_comments_and_newer_keys_are_passed_over() {
        let text = "# note\nfile old seq 1 type h\nfile \"a b\" seq 2 type b\n\
                    file i seq 7 type i startoffset 0\n";
        let manifest = Manifest::parse(text.as_bytes()).unwrap();
        assert!(manifest.parts().map(|part| (&*part.name, part.seq)).eq([("a b", 2), ("i", 7)]));
        assert_eq!(Manifest::parse(manifest.to_string().as_bytes()).unwrap(), manifest);
    }

    #[test]
    fn damage_is_named_with_its_offset() {
        let error = |text: &str| Manifest::parse(text.as_bytes()).unwrap_err();
        let first = "file a seq 2 type i\n";
        assert_eq!(error(&first.repeat(2)), "at offset 20: the files are out of order");
        assert!(error("").contains("no file") && error(first.trim()).contains("cut short"));
        for name in ["../a", "..", "''"] {
            assert!(error(&format!("file {name} seq 1 type b\n")).contains("outside"));
        }
        assert!(error("file a seq x type b\n").contains("lacks"));
    }
}
