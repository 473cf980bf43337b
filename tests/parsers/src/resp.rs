//! Requests and replies read the same however they are split, and survive being written again.

use slotmesh_protocol::resp::{
    Protocol, ProtocolError, Reply, ReplyScanner, RequestLimits, RequestParser, Value,
};

/// The frames of an input, and the error that ended them.
type Frames<T> = (Vec<T>, Option<ProtocolError>);

/// The first byte chooses the limits and the size of the pieces. The rest is what a peer sent.
pub fn check(input: &[u8]) {
    let Some((&choice, input)) = input.split_first() else { return };
    let (limits, piece_bytes) = (limits(choice), 1 + usize::from(choice >> 2));

    let whole = requests(input, &limits, usize::MAX);
    assert_eq!(requests(input, &limits, piece_bytes), whole);
    for words in &whole.0 {
        let mut written = Vec::new();
        let borrowed = Vec::from_iter(words.iter().map(Vec::as_slice));
        slotmesh_protocol::resp::encode_command(&mut written, &borrowed);
        assert_eq!(requests(&written, &RequestLimits::default(), usize::MAX).0, [&words[..]]);
    }

    let whole = replies(input, usize::MAX);
    assert_eq!(replies(input, piece_bytes), whole);
    whole.0.into_iter().for_each(check_reply);
}

fn limits(choice: u8) -> RequestLimits {
    let usual = RequestLimits { unauthenticated: choice & 1 != 0, ..RequestLimits::default() };
    if choice & 2 == 0 {
        return usual;
    }
    RequestLimits {
        max_bulk_bytes: 100,
        max_arguments: 20,
        max_inline_bytes: 60,
        max_request_bytes: 300,
        ..usual
    }
}

fn requests(input: &[u8], limits: &RequestLimits, piece_bytes: usize) -> Frames<Vec<Vec<u8>>> {
    let mut parser = RequestParser::default();
    frames(input, piece_bytes, |arrived| {
        let len = parser.parse(arrived, limits)?;
        assert!(parser.wanted_len() <= limits.max_request_bytes);
        Ok(len.map(|len| (len, parser.argv(arrived).iter().map(Vec::from).collect())))
    })
}

fn replies(input: &[u8], piece_bytes: usize) -> Frames<&[u8]> {
    let mut scanner = ReplyScanner::default();
    frames(input, piece_bytes, |arrived| {
        Ok(scanner.scan(arrived)?.map(|len| (len, &arrived[..len])))
    })
}

fn frames<'a, T>(
    input: &'a [u8],
    piece_bytes: usize,
    mut next: impl FnMut(&'a [u8]) -> Result<Option<(usize, T)>, ProtocolError>,
) -> Frames<T> {
    let (mut found, mut start, mut end) = (Vec::new(), 0, 0);
    loop {
        match next(&input[start..end]) {
            Ok(Some((len, frame))) => {
                found.push(frame);
                start += len;
            }
            Ok(None) if end < input.len() => end = end.saturating_add(piece_bytes).min(input.len()),
            outcome => return (found, outcome.err()),
        }
    }
}

fn check_reply(frame: &[u8]) {
    let Ok(Some((value, len))) = Value::parse(frame) else { return };
    assert_eq!(len, frame.len());
    for protocol in [Protocol::Resp2, Protocol::Resp3] {
        let written = write(&value, protocol);
        let (read, len) = Value::parse(&written).expect("our own reply").expect("a whole reply");
        assert_eq!(len, written.len());
        assert_eq!(write(&read, protocol), written);
    }
}

fn write(value: &Value, protocol: Protocol) -> Vec<u8> {
    let mut reply = Reply::new(protocol);
    value.write(&mut reply);
    reply.into_bytes()
}
