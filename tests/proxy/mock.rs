//! Stock nodes whose replies a test writes by hand.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use slotmesh_harness::{PATIENCE, Server, http_get, wait_until};
use slotmesh_protocol::resp::{Reply, RequestLimits, RequestParser};

/// A request that awaits its reply.
pub struct Asked {
    command: String,
    stream: TcpStream,
}

impl Asked {
    pub fn answer(mut self, reply: &str) {
        self.stream.write_all(format!("{reply}\r\n").as_bytes()).unwrap();
    }

    pub fn hang_up(self) {
        self.stream.shutdown(Shutdown::Both).unwrap();
    }
}

pub struct Node {
    pub address: SocketAddr,
    requests: Receiver<Asked>,
}

impl Node {
    /// The next request, which must be this one.
    #[track_caller]
    pub fn expect(&self, command: &str) -> Asked {
        let asked = self.requests.recv_timeout(PATIENCE).expect("no request came");
        assert_eq!(asked.command, command);
        asked
    }

    /// Gives every request the same reply for as long as `go_on` holds.
    pub fn keep_answering(&self, reply: &str, mut go_on: impl FnMut() -> bool) {
        while go_on() {
            if let Ok(asked) = self.requests.recv_timeout(Duration::from_millis(10)) {
                asked.answer(reply);
            }
        }
    }

    #[track_caller]
    pub fn expect_nothing(&self) {
        let asked = self.requests.recv_timeout(Duration::from_millis(50));
        assert_eq!(asked.ok().map(|asked| asked.command), None);
    }
}

/// Two masters and a proxy. The first has slots 0 to 8191, and so the keys `b` and `c`; the second
/// has the rest, and so `a`.
pub struct Mock {
    pub proxy: Server,
    pub first: Node,
    pub second: Node,
    slots: Arc<Mutex<[&'static str; 2]>>,
}

impl Mock {
    pub fn start(proxy_args: &[&str]) -> Mock {
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let addresses = listeners.each_ref().map(|listener| listener.local_addr().unwrap());
        let slots = Arc::new(Mutex::new(["0-8191", "8192-16383"]));
        let [first, second] = listeners.map(|listener| {
            let (address, (sender, requests)) = (listener.local_addr().unwrap(), channel());
            let slots = slots.clone();
            thread::spawn(move || {
                for stream in listener.incoming().flatten() {
                    let (sender, slots) = (sender.clone(), slots.clone());
                    let view = move || view(addresses, address, *slots.lock().unwrap());
                    thread::spawn(move || serve(stream, &sender, view));
                }
            });
            Node { address, requests }
        });
        let proxy = Server::proxy(&addresses, proxy_args);
        wait_until("the routes", || http_get(proxy.metrics_address(), "/readyz").status == 200);
        Mock { proxy, first, second, slots }
    }

    /// Changes what `CLUSTER NODES` says of the two.
    pub fn assign(&self, slots: [&'static str; 2]) {
        *self.slots.lock().unwrap() = slots;
    }
}

fn view(addresses: [SocketAddr; 2], myself: SocketAddr, slots: [&str; 2]) -> String {
    let line = |(address, slots): (SocketAddr, &str)| {
        let flags = if address == myself { "myself,master" } else { "master" };
        format!("{:040} {address}@0 {flags} - 0 0 1 connected {slots}\n", address.port())
    };
    addresses.into_iter().zip(slots).map(line).collect()
}

/// Answers what a proxy asks for its own ends, and hands the rest to the test.
fn serve(mut stream: TcpStream, test: &Sender<Asked>, view: impl Fn() -> String) -> Option<()> {
    let (mut parser, mut input) = (RequestParser::default(), Vec::new());
    loop {
        let Some(len) = parser.parse(&input, &RequestLimits::default()).unwrap() else {
            let mut chunk = [0; 4096];
            let count = stream.read(&mut chunk).ok().filter(|&count| count > 0)?;
            input.extend(&chunk[..count]);
            continue;
        };
        let words: Vec<_> = parser.argv(&input).iter().map(String::from_utf8_lossy).collect();
        let mut reply = Reply::default();
        match &*words[0] {
            "CLUSTER" if words[1] == "MYID" => {
                reply.bulk(format!("{:040}", stream.local_addr().ok()?.port()));
            }
            "CLUSTER" => reply.bulk(view()),
            "PING" => reply.status("PONG"),
            "MESH" | "ACL" | "CONFIG" | "FUNCTION" | "CLIENT" => reply.error("ERR unknown command"),
            _ => test
                .send(Asked { command: words.join(" "), stream: stream.try_clone().ok()? })
                .ok()?,
        }
        stream.write_all(reply.as_bytes()).ok()?;
        input.drain(..len);
    }
}
