//! Just enough HTTP to read metrics and the dashboard's API.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::wait::PATIENCE;

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    pub body: String,
}

impl Response {
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }
}

#[track_caller]
pub fn http_get(address: SocketAddr, path: &str) -> Response {
    http_request(address, &format!("GET {path}"), &[&format!("Host: {address}")])
}

/// Sends a request such as `GET /path` with exactly these header lines.
#[track_caller]
pub fn http_request(address: SocketAddr, request: &str, headers: &[&str]) -> Response {
    http_send(address, request, headers, "")
}

/// As [`http_request`], with a body and its length.
#[track_caller]
pub fn http_send(address: SocketAddr, request: &str, headers: &[&str], body: &str) -> Response {
    let mut stream = TcpStream::connect(address).expect("cannot connect");
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
    let length = format!("Content-Length: {}", body.len());
    let text = format!("{request} HTTP/1.0\r\n{headers}{length}\r\n\r\n{body}");
    stream.write_all(text.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).expect("no response");
    let (head, body) = response.split_once("\r\n\r\n").expect("not HTTP");
    Response {
        status: head.split(' ').nth(1).unwrap().parse().unwrap(),
        head: head.into(),
        body: body.into(),
    }
}
