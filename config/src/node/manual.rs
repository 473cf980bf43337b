//! Writes the manual's list of a node's settings from their table.

use std::fmt::Write;

use super::NodeSettings;
use crate::table::{Change, Effect, Setting, Table};

const INTRODUCTION: &str = "# A node's settings

This page is generated from the table of directives. A setting has the meaning, unit and range that it has
in Redis 7.2, but for the [differences](configuration.md#node). One that is `protected` can be set at run time
only with [`enable-protected-configs`](access.md#dangerous-features).

| Setting | Default | `CONFIG SET` | Note |
|---|---|---|---|
";

fn manual() -> String {
    let mut page = String::from(INTRODUCTION);
    let with = |effect| NodeSettings::table().iter().filter(move |row| row.effect == effect);
    let names =
        |row: &Setting<_>| Vec::from_iter(row.names().map(|it| format!("`{it}`"))).join(", ");
    for row in with(Effect::Honoured) {
        let default =
            if row.default.is_empty() { String::new() } else { format!("`{}`", row.default) };
        let change = match row.change {
            Change::AnyTime => "yes",
            Change::Protected | Change::ProtectedPath => "protected",
            Change::AtStart => "no",
        };
        let note = row.about.trim().trim_end_matches('.');
        writeln!(page, "| {} | {default} | {change} | {note} |", names(row)).unwrap();
    }
    for (title, effect) in [
        ("Accepted, without effect", Effect::Inert),
        ("Refused, but for the default", Effect::Refused),
    ] {
        writeln!(page, "\n## {title}\n").unwrap();
        with(effect).for_each(|row| writeln!(page, "- {}", names(row)).unwrap());
    }
    page
}

#[test]
fn the_manual_lists_the_table_as_it_is() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/node-settings.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, manual()).unwrap();
    }
    let is_current = std::fs::read_to_string(path).unwrap() == manual();
    assert!(is_current, "run UPDATE_DOCS=1 cargo test -p slotmesh-config manual");
}
