use super::*;
use crate::command;
use crate::resp::OwnedArgv;

fn try_user(rules: &str) -> Result<User, RuleError> {
    User::new(false).changed(rules.split(' ').map(str::as_bytes), false).map_err(|bad| bad.cause)
}

fn user(rules: &str) -> User {
    try_user(rules).unwrap()
}

fn check(user: &User, request: &str) -> Result<(), Denial> {
    let argv = OwnedArgv::from_iter(request.split(' '));
    user.check(command::lookup(argv.argv()).unwrap(), argv.argv())
}

#[test]
fn later_command_rules_win() {
    let user = user("~* +@read -get +config -config|set +select|1");
    for allowed in ["HGET h f", "CONFIG GET x", "SELECT 1", "AUTH x"] {
        assert_eq!(check(&user, allowed), Ok(()), "{allowed}");
    }
    for refused in ["GET k", "CONFIG SET a b", "SELECT 2", "SET k v"] {
        assert_eq!(check(&user, refused), Err(Denial::Command), "{refused}");
    }
}

#[test]
fn a_key_needs_the_rights_that_the_command_uses() {
    let user = user("+@all %R~r* %W~w*");
    assert_eq!(check(&user, "COPY r w"), Ok(()));
    assert_eq!(check(&user, "COPY w r"), Err(Denial::Key(1)));
    assert_eq!(check(&user, "SET w v"), Ok(()));
    assert_eq!(check(&user, "SET w v GET"), Err(Denial::Key(1)));
    assert_eq!(check(&user, "EXISTS r w x"), Err(Denial::Key(3)));
}

#[test]
fn a_request_must_fit_one_selector() {
    let user = user("+mget ~a (+mget ~b)");
    assert_eq!(check(&user, "MGET b"), Ok(()));
    assert_eq!(check(&user, "MGET a b"), Err(Denial::Key(2)));
}

#[test]
fn a_pattern_subscription_must_be_granted_to_the_letter() {
    let user = user("+@pubsub &news.*");
    assert_eq!(check(&user, "PUBLISH news.a other"), Ok(()));
    assert_eq!(check(&user, "PSUBSCRIBE news.*"), Ok(()));
    assert_eq!(check(&user, "PSUBSCRIBE news.a*"), Err(Denial::Channel(1)));
    assert_eq!(check(&user, "SSUBSCRIBE news.a other"), Err(Denial::Channel(2)));
}

#[test]
fn internal_commands_take_every_right() {
    assert_eq!(check(&user("~* &* +@all"), "MESH LINK 1"), Ok(()));
    for rules in ["~a* &* +@all", "~* +@all", "~* &* +@all -debug", "~* &* +@slow"] {
        assert_eq!(check(&user(rules), "MESH LINK 1"), Err(Denial::Command), "{rules}");
    }
    assert_eq!(try_user("+mesh").err(), Some(RuleError::UnknownName));
}

#[test]
fn only_a_known_password_of_an_enabled_user_is_accepted() {
    assert!(user("on >a >b").accepts(b"a") && user("on nopass").accepts(b"x"));
    for rules in ["on >a <a", "off >a", "off nopass", "on", "on nopass >b"] {
        assert!(!user(rules).accepts(b"a"), "{rules}");
    }
}

#[test]
fn a_users_rules_make_the_same_user_again() {
    let words = "on off >a nopass reset ~a* %R~* %W~* %W~b &c* allchannels resetchannels resetkeys \
                 +@all -@all +@read -@read -@slow +@admin +get -get +client -client +client|id \
                 -client|kill +select|0 -select (+get ~x) clearselectors";
    let words = Vec::from_iter(words.split(' ').map(str::as_bytes));
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let mut made = User::new(false);
        for _ in 0..12 {
            let rules = words[rng.usize(..words.len())..].iter().take(2).copied();
            made = made.changed(rules, false).unwrap_or(made);
        }
        let rules = String::from_utf8(made.rules()).unwrap();
        assert!(user(&rules) == made, "{rules}");
        let table = Table::new(7, [(b"u".to_vec(), made)]);
        assert!(Table::of_words(table.words().iter().map(Vec::as_slice)) == Some(table), "{rules}");
    }
}

#[test]
fn a_stock_servers_user_is_read_only_if_all_its_rules_can_be_honoured() {
    let read = |rules: &str| read_listed(format!("user u {rules}").as_bytes()).unwrap().1;
    let known = user("on ~a +get (~b +set)");
    assert!(read("on ~a alldbs +get +json.get +@json (~b +set +client|new)") == Some(known));
    assert!(read("on ~* &* +@all -json.get").is_some_and(|user| !user.is_unrestricted()));
    assert!(read("on ~* db=1 +@all").is_none() && read("on ~* +@all -@new").is_none());
}

#[test]
fn a_login_is_shut_out_by_losing_its_way_in_or_any_right() {
    let table = |rules| Table::new(0, [(b"u".to_vec(), user(rules))]);
    let shuts_out = |next| table("on >a ~* &* +@all").shuts_out(&table(next), b"u", Some(b"a"));
    assert!(!shuts_out("on >a >b ~* &* +@all"));
    assert!(
        ["on >b ~* &* +@all", "off >a ~* &* +@all", "on >a ~* +@all"].into_iter().all(shuts_out)
    );
}

#[test]
fn a_version_tells_whether_a_change_was_missed() {
    let mut tables = vec![Table::default()];
    // The clock may stand still, or go back.
    for unix_ms in [7, 7, 3].into_iter().chain(8..1100) {
        tables.push(Table::new(tables[tables.len() - 1].next_version(unix_ms), []));
    }
    for [first, second, third] in tables.array_windows() {
        assert!(second.follows(first) && !third.follows(first) && !first.follows(second));
    }
}
