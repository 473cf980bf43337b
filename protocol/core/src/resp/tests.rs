//! The readers and writers against each other, with the bytes split at random.

use fastrand::Rng;

use super::*;

type Outcome = (Vec<OwnedArgv>, Option<ProtocolError>);

/// Reads requests from `stream`, which arrives in pieces of the sizes that `piece` gives.
fn requests(stream: &[u8], limits: &RequestLimits, mut piece: impl FnMut() -> usize) -> Outcome {
    let (mut parser, mut found) = (RequestParser::default(), Vec::new());
    let (mut start, mut arrived) = (0, 0);
    loop {
        let input = &stream[start..arrived];
        match parser.parse(input, limits) {
            Ok(Some(len)) => {
                found.push(parser.argv(input).to_owned());
                start += len;
            }
            Ok(None) if arrived < stream.len() => arrived = stream.len().min(arrived + piece()),
            Ok(None) => return (found, None),
            Err(error) => return (found, Some(error)),
        }
    }
}

fn at_once(stream: &[u8]) -> Outcome {
    requests(stream, &RequestLimits::default(), || stream.len())
}

fn random_bytes(rng: &mut Rng) -> Vec<u8> {
    let len = if rng.u8(..20) == 0 { rng.usize(..1200) } else { rng.usize(..12) };
    (0..len).map(|_| rng.choice(*b"\r\n$*0a\0\xff").unwrap()).collect()
}

fn random_value(rng: &mut Rng, depth: u32) -> Value {
    let items = |rng: &mut Rng| -> Vec<Value> {
        (0..rng.usize(..4)).map(|_| random_value(rng, depth + 1)).collect()
    };
    match rng.u8(..if depth < 3 { 13 } else { 9 }) {
        0 => Value::Status("OK".repeat(rng.usize(..3))),
        1 => Value::Error("ERR no".into()),
        2 => Value::Integer(rng.i64(..)),
        3 => Value::Bulk(random_bytes(rng)),
        4 => Value::Null,
        5 => Value::Double(rng.f64()),
        6 => Value::Boolean(rng.bool()),
        7 => Value::BigNumber(b"-123456789012345678901234567890".to_vec()),
        8 => Value::Verbatim(random_bytes(rng)),
        9 => Value::Array(items(rng)),
        10 => Value::Set(items(rng)),
        11 => Value::Push(items(rng)),
        _ => Value::Map(items(rng).into_iter().zip(items(rng)).collect()),
    }
}

#[test]
fn requests_read_the_same_however_they_are_split() {
    let mut rng = Rng::with_seed(1);
    let limits = RequestLimits { max_inline_bytes: 40, ..RequestLimits::default() };
    for _ in 0..1500 {
        let sent: Vec<OwnedArgv> = (0..4)
            .map(|_| (0..rng.usize(..12)).map(|_| random_bytes(&mut rng)).collect())
            .collect();
        let mut stream = Vec::new();
        sent.iter().for_each(|request| request.argv().encode(&mut stream));
        assert_eq!(requests(&stream, &limits, || rng.usize(1..9)), (sent, None));

        let damaged = rng.usize(..stream.len());
        stream[damaged] = rng.choice(*b"\r\n$*-19\"x").unwrap();
        let whole = requests(&stream, &limits, || stream.len());
        assert_eq!(requests(&stream, &limits, || rng.usize(1..9)), whole);
    }
}

#[test]
fn inline_requests_follow_redis_quoting() {
    let (found, error) = at_once(b"set  \"a\\x41\\n\" 'it\\'s' \"\"\r\n\r\nPING\n*-1\r\n");
    let expected = [&["set", "aA\n", "it's", ""][..], &[], &["PING"], &[]];
    assert_eq!((found, error), (expected.map(OwnedArgv::from_iter).to_vec(), None));
}

#[test]
fn malformed_requests_get_redis_errors() {
    let long = |start: &str| start.to_owned() + &"1".repeat(70_000);
    for (stream, message) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*2147483648\r\n", "invalid multibulk length"),
        ("*1\r\n+a\r\n", "expected '$', got '+'"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$01\r\n", "invalid bulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("*1\r\n$1\r\nabc", "invalid CRLF in request"),
        ("get \"a\r\n", "unbalanced quotes in request"),
        ("get 'a'b\r\n", "unbalanced quotes in request"),
        (&long(""), "too big inline request"),
        (&long("*"), "too big mbulk count string"),
        (&long("*1\r\n$"), "too big bulk count string"),
    ] {
        let error = at_once(stream.as_bytes()).1.unwrap();
        assert_eq!(error.to_string(), format!("Protocol error: {message}"));
    }
}

#[test]
fn replies_read_back_however_they_are_split() {
    let mut rng = Rng::with_seed(2);
    let mut scanner = ReplyScanner::default();
    for _ in 0..1500 {
        let value = random_value(&mut rng, 0);
        let mut reply = Reply::new(Protocol::Resp3);
        value.write(&mut reply);
        let len = reply.len();
        reply.ok();
        let mut bytes = reply.into_bytes();
        for arrived in (0..len).step_by(rng.usize(1..9)) {
            assert_eq!(scanner.scan(&bytes[..arrived]), Ok(None));
        }
        assert_eq!(scanner.scan(&bytes), Ok(Some(len)));
        assert_eq!(Value::parse(&bytes), Ok(Some((value, len))));

        bytes[rng.usize(..len)] = rng.choice(*b"\r\n$*|=-19").unwrap();
        if let Ok(Some((_, len))) = Value::parse(&bytes) {
            assert_eq!(frame_len(&bytes), Ok(Some(len)));
        }
    }
}

#[test]
fn deep_nesting_is_scanned_but_not_built() {
    let bytes = "*1\r\n".repeat(10_000) + ":1\r\n";
    assert_eq!(frame_len(bytes.as_bytes()), Ok(Some(bytes.len())));
    assert_eq!(Value::parse(bytes.as_bytes()), Err(ProtocolError::NestedTooDeeply));
}

#[test]
fn resp2_has_a_stand_in_for_each_resp3_type() {
    let mut reply = Reply::default();
    let open = reply.open();
    reply.double(1.5);
    reply.boolean(true);
    reply.null_array();
    reply.error("ERR a\r\nb");
    reply.close_map(open, 2);
    assert_eq!(reply.as_bytes(), b"*4\r\n$3\r\n1.5\r\n:1\r\n*-1\r\n-ERR a  b\r\n");
}
