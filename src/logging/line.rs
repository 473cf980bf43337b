//! Makes one line of each message, as text or JSON.
//!
//! Messages quote keys, names and errors that others chose. They are escaped here, so that no
//! caller can forget to, and none can forge a line or steer a terminal.

use std::fmt::{self, Write};

use serde_json::Value;
use slotmesh_config::LogFormat;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

pub(super) struct Formatter {
    pub(super) role: &'static str,
    pub(super) has_colour: bool,
}

impl<S, N> FormatEvent<S, N> for Formatter
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, _: &FmtContext<S, N>, mut out: Writer, event: &Event) -> fmt::Result {
        let (mut time, mut fields) = (String::new(), Fields::default());
        SystemTime.format_time(&mut Writer::new(&mut time))?;
        event.record(&mut fields);
        let level = *event.metadata().level();
        let line = match LogFormat::current() {
            LogFormat::Text | LogFormat::Legacy => self.text(&time, level, &fields),
            LogFormat::Json => self.json(&time, level, &fields),
        };
        writeln!(out, "{line}")
    }
}

impl Formatter {
    fn text(&self, time: &str, level: Level, fields: &Fields) -> String {
        let mut said = fields.message.clone();
        for field in &fields.others {
            let _ = write!(said, " {}={}", field.name, field.text);
        }
        let said = escape(&said, |c| c.escape_default().to_string());
        let colour = match level {
            _ if !self.has_colour => return format!("{time} {level:>5} {said}"),
            Level::ERROR => 31,
            Level::WARN => 33,
            Level::INFO => 32,
            _ => 34,
        };
        format!("\x1b[2m{time}\x1b[0m \x1b[{colour}m{level:>5}\x1b[0m {said}")
    }

    fn json(&self, time: &str, level: Level, fields: &Fields) -> String {
        let level = level.as_str().to_ascii_lowercase();
        let (role, pid, message) = (self.role, std::process::id(), Value::from(&*fields.message));
        let mut line = format!(
            r#"{{"time":"{time}","level":"{level}","role":"{role}","pid":{pid},"message":{message}"#
        );
        if !fields.others.is_empty() {
            let members = fields.others.iter().map(|field| (field.name, field.json.clone()));
            let _ = write!(line, r#","fields":{}"#, Value::from_iter(members));
        }
        escape(&line, |c| format!("\\u{:04x}", u32::from(c))) + "}"
    }
}

/// Spells out the characters that end a line, command a terminal or reorder what it shows.
fn escape(text: &str, spell: fn(char) -> String) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            true => escaped += &spell(c),
            false => escaped.push(c),
        }
    }
    escaped
}

#[derive(Default)]
struct Fields {
    message: String,
    others: Vec<Named>,
}

/// A value beside the message, as each format shows it.
struct Named {
    name: &'static str,
    text: String,
    json: Value,
}

impl Fields {
    fn add(&mut self, field: &Field, value: impl fmt::Debug + Into<Value>) {
        let text = format!("{value:?}");
        self.others.push(Named { name: field.name(), text, json: value.into() });
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let text = format!("{value:?}");
        if field.name() == "message" {
            self.message = text;
        } else {
            // A path or string that was logged in quotes does not need two pairs of them.
            let json = serde_json::from_str::<String>(&text).unwrap_or_else(|_| text.clone());
            self.others.push(Named { name: field.name(), text, json: json.into() });
        }
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = value.into(),
            _ => self.add(field, value),
        }
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.add(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_in_a_message_or_field_breaks_the_line_or_reaches_the_terminal() {
        let said = "é\"\n\r\x1b[2J\u{9b}\u{2028}\u{202e}";
        let field = Named { name: "key", text: said.into(), json: said.into() };
        let fields = Fields { message: said.into(), others: vec![field] };
        let formatter = Formatter { role: "node", has_colour: false };

        let shown = r#"é"\n\r\u{1b}[2J\u{9b}\u{2028}\u{202e}"#;
        let text = formatter.text("T", Level::WARN, &fields);
        assert_eq!(text, format!("T  WARN {shown} key={shown}"));

        let line = formatter.json("T", Level::WARN, &fields);
        assert!(line.chars().all(|c| c.is_ascii_graphic() || c == 'é'), "{line}");
        let json: Value = serde_json::from_str(&line).unwrap();
        assert_eq!([&json["message"], &json["fields"]["key"]], [said, said]);
    }
}
