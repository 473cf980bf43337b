//! Values that the proxy passes on without copying, and crowds whose requests it lets gather.

use slotmesh_harness::Value;

use crate::Setup;
use crate::mock::Mock;

fn set(key: &str, value: &str) -> String {
    format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${}\r\n{value}\r\n", key.len(), value.len())
}

#[test]
fn a_pipeline_of_large_and_small_values_comes_back_whole_and_in_order() {
    let (setup, mut rng) = (Setup::new(&[]), fastrand::Rng::with_seed(1));
    let (mut client, mut requests, mut values) = (setup.client(), String::new(), Vec::new());
    for number in 0..60 {
        let key = rng.choice(["a", "b", "c"]).unwrap();
        let len = rng.choice([1, 4000, 16_370, 16_384, 50_000, 600_000]).unwrap();
        let value = format!("{number:04}").repeat(len);
        requests += &format!("{}GET {key}\r\n", set(key, &value));
        values.push(value);
    }
    client.send_bytes(requests.as_bytes());
    for value in values {
        client.check_next("OK");
        assert!(client.receive() == Value::Bulk(value.into()));
    }
}

#[test]
fn a_large_request_is_sent_again_after_moved() {
    let (mock, value) = (Mock::start(&[]), "x".repeat(300_000));
    let mut client = mock.proxy.client();
    client.send_bytes(set("b", &value).as_bytes());
    let asked = mock.first.expect(&format!("SET b {value}"));
    mock.assign(["", "0-16383"]);
    asked.answer(&format!("-MOVED 3300 {}", mock.second.address));
    mock.second.expect(&format!("SET b {value}")).answer("+OK");
    client.check_next("OK");
}

#[test]
fn a_large_reply_is_muted_like_any_other() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    client.call_args(&["SET", "a", &"x".repeat(300_000)]);
    client.send_bytes(b"CLIENT REPLY SKIP\r\nGET a\r\nSTRLEN a\r\n");
    client.check_next("300000");
}

#[test]
fn a_paced_crowd_gets_every_reply() {
    let setup = Setup::new(&["--threads", "1", "--batch-window-us", "10000"]);
    let mut crowd: Vec<_> = (0..64).map(|_| setup.client()).collect();
    for round in 1..=20 {
        crowd.iter_mut().enumerate().for_each(|(n, client)| client.send(&format!("INCR k{n}")));
        crowd.iter_mut().for_each(|client| client.check_next(&round.to_string()));
    }
}
