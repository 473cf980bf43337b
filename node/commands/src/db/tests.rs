use slotmesh_store::Text;

use crate::testing::Fixture;
use crate::{Event, ExpiredKeys, Expiry, Scope};

const SET: Event = Event::string("set");

fn with_key_expiring_at(at_ms: u64) -> Fixture {
    let mut fixture = Fixture::new();
    fixture.data.db(Scope::new(0, 0)).put_string(b"k", b"v", Expiry::AtMs(at_ms), SET);
    fixture.events();
    fixture
}

fn read(fixture: &mut Fixture, now_ms: u64, expired: ExpiredKeys) -> bool {
    let mut db = fixture.data.db(Scope { expired, ..Scope::new(0, now_ms) });
    let found = db.read::<Text>(b"k").unwrap().is_some();
    db.settle();
    found
}

#[test]
fn a_master_deletes_the_expired_key_that_it_reads_and_logs_that() {
    let mut fixture = with_key_expiring_at(100);
    assert!(read(&mut fixture, 100, ExpiredKeys::Delete));
    assert!(!read(&mut fixture, 101, ExpiredKeys::Delete));
    assert_eq!(fixture.data.keyspace().len(0), 0);
    assert_eq!(fixture.log(), ["DEL k"]);
    assert_eq!(fixture.events(), ["expired k"]);
}

#[test]
fn a_replica_hides_an_expired_key_from_all_but_its_master() {
    let mut fixture = with_key_expiring_at(100);
    assert!(!read(&mut fixture, 101, ExpiredKeys::Hide));
    assert!(read(&mut fixture, 101, ExpiredKeys::Keep));
    assert!(fixture.log().is_empty());
}

#[test]
fn an_undone_trial_leaves_no_trace() {
    let mut fixture = with_key_expiring_at(100);
    fixture.data.begin_trial();
    let mut db = fixture.data.db(Scope::new(0, 0));
    db.put_string(b"k", b"first", Expiry::Never, SET);
    db.delete(b"k", Event::DEL);
    db.put_string(b"new", b"v", Expiry::Never, SET);
    db.replicate_as(&[b"SET", b"new", b"v"]);
    fixture.data.undo_trial();

    assert!(fixture.log().is_empty() && fixture.events().is_empty());
    let db = fixture.data.db(Scope::new(0, 0));
    assert_eq!(db.peek::<Text>(b"k").unwrap(), Some(&b"v"[..]));
    assert_eq!(db.peek_entry(b"k").unwrap().expires_at_ms(), Some(100));
    assert!(db.peek_entry(b"new").is_none());
}
