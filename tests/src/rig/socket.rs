use crate::{Broker, PATIENCE};
use futures::{SinkExt, StreamExt};
use reqwest::header::{HeaderMap, HeaderName};
use serde_json::Value;
use tokio::{net::TcpSocket, net::TcpStream, time::timeout};
use tokio_tungstenite::{
    WebSocketStream, client_async,
    tungstenite::{Error, Message, client::IntoClientRequest},
};

use super::QUIET;

/// A WebSocket. Dropping it breaks the connection without a closing frame.
pub struct Socket {
    frames: WebSocketStream<TcpStream>,
    /// Those of the broker's answer to the upgrade.
    pub headers: HeaderMap,
}

impl Socket {
    /// Gives the status if the upgrade is refused.
    pub async fn open(broker: &Broker, path: &str, headers: &[(&str, &str)]) -> Result<Self, u16> {
        let address = broker.url().trim_start_matches("http://");
        let mut request = format!("ws://{address}{path}").into_client_request().unwrap();
        for (name, value) in headers {
            request
                .headers_mut()
                .insert(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        }
        let socket = TcpSocket::new_v4().unwrap();
        // So that a client that does not read soon holds up the broker's writes.
        socket.set_recv_buffer_size(4096).unwrap();
        let stream = socket.connect(address.parse().unwrap()).await.unwrap();
        stream.set_nodelay(true).unwrap();
        match client_async(request, stream).await {
            Ok((frames, answer)) => Ok(Self { frames, headers: answer.headers().clone() }),
            Err(Error::Http(answer)) => Err(answer.status().as_u16()),
            Err(error) => panic!("opening {path}: {error}"),
        }
    }

    pub async fn send(&mut self, frame: impl ToString) {
        self.send_all([frame]).await;
    }

    /// Sends frames in as few writes as it can.
    pub async fn send_all(&mut self, frames: impl IntoIterator<Item = impl ToString>) {
        let sending = async {
            for frame in frames {
                self.frames.feed(Message::text(frame.to_string())).await?;
            }
            self.frames.flush().await
        };
        timeout(2 * PATIENCE, sending).await.expect("the broker reads").expect("sending frames");
    }

    /// The next text frame, or the code of the closing frame if there was one.
    pub async fn next(&mut self) -> Result<String, Option<u16>> {
        loop {
            match timeout(PATIENCE, self.frames.next()).await.expect("a frame comes") {
                Some(Ok(Message::Text(text))) => return Ok(text.to_string()),
                Some(Ok(Message::Close(frame))) => return Err(frame.map(|it| it.code.into())),
                Some(Ok(_)) => {}
                Some(Err(_)) | None => return Err(None),
            }
        }
    }

    pub async fn wait_for_ping(&mut self) {
        let frame = timeout(PATIENCE, self.frames.next()).await.expect("a ping comes");
        assert!(matches!(frame, Some(Ok(Message::Ping(_)))), "{frame:?} came");
    }

    pub async fn text(&mut self) -> String {
        self.next().await.expect("the connection is open")
    }

    pub async fn json(&mut self) -> Value {
        serde_json::from_str(&self.text().await).expect("a frame of JSON")
    }

    pub async fn assert_nothing_comes(&mut self) {
        let frame = timeout(QUIET, self.next()).await;
        assert!(frame.is_err(), "{frame:?} came");
    }

    /// Sends a closing frame, and waits for the broker's.
    pub async fn close(mut self) {
        self.frames.close(None).await.unwrap();
        while self.next().await.is_ok() {}
    }
}
