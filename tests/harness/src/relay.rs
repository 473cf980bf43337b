//! A TCP relay that a test can cut or stall, to break a link without touching either end.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use crate::Port;

#[derive(Clone, Copy, Default, PartialEq)]
enum Mode {
    #[default]
    Open,
    Stalled,
    Cut,
    Dropped,
}

#[derive(Default)]
struct State {
    mode: Mode,
    sockets: Vec<TcpStream>,
    accepted: usize,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

/// Forwards connections from its own port to a target.
pub struct Relay {
    port: Port,
    shared: Arc<Shared>,
}

impl Relay {
    pub fn to(target: SocketAddr) -> Self {
        let (port, shared) = (Port::reserve(), Arc::<Shared>::default());
        let listener = TcpListener::bind(port.address()).unwrap();
        let relay = Self { port, shared: shared.clone() };
        thread::spawn(move || accept(&listener, target, &shared));
        relay
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub fn port(&self) -> u16 {
        self.port.get()
    }

    /// How many connections have been forwarded so far.
    pub fn connections(&self) -> usize {
        self.shared.state.lock().unwrap().accepted
    }

    /// Closes every connection, and closes new ones at once, until [`Self::mend`].
    pub fn cut(&self) {
        self.enter(Mode::Cut);
    }

    /// Keeps connections open but holds their bytes back, until [`Self::mend`].
    pub fn stall(&self) {
        self.enter(Mode::Stalled);
    }

    pub fn mend(&self) {
        self.enter(Mode::Open);
    }

    fn enter(&self, mode: Mode) {
        let mut state = self.shared.state.lock().unwrap();
        state.mode = mode;
        if matches!(mode, Mode::Cut | Mode::Dropped) {
            state.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        }
        self.shared.changed.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.enter(Mode::Dropped);
        // Wakes the accepting thread, so that it ends.
        let _ = TcpStream::connect(self.address());
    }
}

fn accept(listener: &TcpListener, target: SocketAddr, shared: &Arc<Shared>) {
    for near in listener.incoming().flatten() {
        let mut state = shared.state.lock().unwrap();
        let far = match state.mode {
            Mode::Dropped => return,
            Mode::Cut => continue,
            Mode::Open | Mode::Stalled => TcpStream::connect(target),
        };
        let Ok(far) = far else { continue };
        for (from, to) in [(&near, &far), (&far, &near)] {
            let (from, to, shared) =
                (from.try_clone().unwrap(), to.try_clone().unwrap(), shared.clone());
            thread::spawn(move || forward(from, to, &shared));
        }
        state.accepted += 1;
        state.sockets.extend([near, far]);
    }
}

fn forward(mut from: TcpStream, mut to: TcpStream, shared: &Shared) {
    let _ = to.set_nodelay(true);
    let mut buffer = [0; 16 << 10];
    loop {
        let len = from.read(&mut buffer).unwrap_or(0);
        drop(
            shared
                .changed
                .wait_while(shared.state.lock().unwrap(), |state| state.mode == Mode::Stalled),
        );
        if len == 0 || to.write_all(&buffer[..len]).is_err() {
            let _ = to.shutdown(Shutdown::Write);
            return;
        }
    }
}
