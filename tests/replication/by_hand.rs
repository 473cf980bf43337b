//! Either end of a replication link, played by the test.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use slotmesh_harness::{PATIENCE, Port, Server};

use crate::follow;

pub const ID: &str = "0123456789012345678901234567890123456789";

pub fn ask(master: &Server, request: &str) -> BufReader<TcpStream> {
    let mut link = TcpStream::connect(master.address()).unwrap();
    link.set_read_timeout(Some(PATIENCE)).unwrap();
    link.write_all(format!("{request}\r\n").as_bytes()).unwrap();
    BufReader::new(link)
}

/// The next line that is not empty.
pub fn read_line(link: &mut impl BufRead) -> String {
    link.lines().map(Result::unwrap).find(|line| !line.is_empty()).expect("the link is closed")
}

pub fn read_snapshot(link: &mut impl BufRead) -> Vec<u8> {
    let mut snapshot = vec![0; read_line(link)[1..].parse().unwrap()];
    link.read_exact(&mut snapshot).unwrap();
    snapshot
}

pub fn with_length(snapshot: &[u8]) -> Vec<u8> {
    [format!("${}\r\n", snapshot.len()).as_bytes(), snapshot].concat()
}

/// Shakes hands with a replica, and leaves the answer to `PSYNC` to the test.
pub struct FakeMaster {
    listener: TcpListener,
    pub port: Port,
}

impl FakeMaster {
    pub fn new() -> Self {
        let port = Port::reserve();
        let listener = TcpListener::bind(port.address()).unwrap();
        listener.set_nonblocking(true).unwrap();
        FakeMaster { listener, port }
    }

    pub fn serve(&self, replica: &Server, bytes: &[u8]) -> TcpStream {
        follow(replica, self.port.get());
        let (mut link, _) = self.greet();
        link.write_all(bytes).unwrap();
        link
    }

    /// Also gives the offset that is asked for.
    pub fn greet(&self) -> (TcpStream, String) {
        let (mut link, _) =
            slotmesh_harness::wait_for("the replica", || self.listener.accept().ok());
        link.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut input = BufReader::new(link.try_clone().unwrap());
        loop {
            let count: usize = read_line(&mut input)[1..].parse().unwrap();
            let mut lines = Vec::from_iter((0..2 * count).map(|_| read_line(&mut input)));
            if lines[1] == "PSYNC" {
                return (link, lines.swap_remove(5));
            }
            link.write_all(b"+OK\r\n").unwrap();
        }
    }
}
