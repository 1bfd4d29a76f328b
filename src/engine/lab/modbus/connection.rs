//! Modbus TCP's framing.
//!
//! It is done here because `tokio-modbus` refuses a reply under another unit id, which servers that
//! ignore the id send, and does not tell that from a late reply to an earlier request.

use std::io;
use std::net::SocketAddrV4;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const HEADER_LEN: usize = 7;
const MAX_PDU_LEN: usize = 253;
const EXCEPTION_FLAG: u8 = 0x80;

pub enum Answer {
    /// What follows the function code.
    Data(Vec<u8>),
    Exception(u8),
}

pub struct Connection {
    stream: TcpStream,
    transaction: u16,
}

impl Connection {
    pub async fn open(address: SocketAddrV4) -> io::Result<Connection> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Connection { stream, transaction: 0 })
    }

    /// A reply that is not Modbus gives an error of the kind `InvalidData`.
    pub async fn call(&mut self, unit: u8, function: u8, data: &[u8]) -> io::Result<Answer> {
        self.transaction = self.transaction.checked_add(1).unwrap_or(1);
        let header = [self.transaction, 0, data.len() as u16 + 2].map(u16::to_be_bytes);
        self.stream.write_all(&[header.as_flattened(), &[unit, function], data].concat()).await?;
        loop {
            let mut header = [0; HEADER_LEN];
            self.stream.read_exact(&mut header).await?;
            let [transaction, protocol, length] =
                [0, 2, 4].map(|at| u16::from_be_bytes([header[at], header[at + 1]]));
            let pdu_len = usize::from(length).saturating_sub(1);
            if protocol != 0 || !(2..=MAX_PDU_LEN).contains(&pdu_len) {
                return Err(io::ErrorKind::InvalidData.into());
            }
            let mut pdu = vec![0; pdu_len];
            self.stream.read_exact(&mut pdu).await?;
            // Some servers answer every request as transaction 0. Any other number is a late reply.
            if transaction == self.transaction || transaction == 0 {
                return match pdu[0] ^ function {
                    0 => Ok(Answer::Data(pdu.split_off(1))),
                    EXCEPTION_FLAG => Ok(Answer::Exception(pdu[1])),
                    _ => Err(io::ErrorKind::InvalidData.into()),
                };
            }
        }
    }
}
