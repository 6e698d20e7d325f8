//! The network between the programs of the benchmark. It is a program of its own, so that it can be
//! optimised and its processor time can be told apart. It runs on one thread until it is killed.
//!
//! Once it listens on a free port of loopback, it prints that address.

mod balancer;
mod relay;

use std::{error::Error, io, net::SocketAddr, time::Duration};

use tokio::net::{TcpListener, TcpSocket, TcpStream};

const USAGE: &str = "usage: rowmq-network relay MICROSECONDS_EACH_WAY ADDRESS
       rowmq-network balance ADDRESS...";
const BACKLOG: u32 = 1024;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let words: Vec<_> = std::env::args().skip(1).collect();
    let listener = listen()?;
    let announce = || listener.local_addr().map(|address| println!("{address}"));
    match &words[..] {
        [mode, micros, target] if mode == "relay" => {
            let (delay, target) = (Duration::from_micros(micros.parse()?), target.parse()?);
            announce()?;
            Ok(relay::serve(listener, target, delay).await?)
        }
        [mode, targets @ ..] if mode == "balance" && !targets.is_empty() => {
            let targets = targets.iter().map(|it| it.parse()).collect::<Result<_, _>>()?;
            announce()?;
            Ok(balancer::serve(listener, targets).await?)
        }
        _ => {
            eprintln!("{USAGE}");
            std::process::exit(2)
        }
    }
}

fn listen() -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v4()?;
    socket.bind(([127, 0, 0, 1], 0).into())?;
    socket.listen(BACKLOG)
}

async fn accept(listener: &TcpListener) -> io::Result<TcpStream> {
    let (stream, _) = listener.accept().await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}
