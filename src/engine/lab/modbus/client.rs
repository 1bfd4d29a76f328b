//! Reads and writes a variable, and adapts to what the server can do.

use std::io;
use std::time::Duration;

use super::connection::{Answer, Connection};
use super::plausibility::Plausibility;
use super::registers::Layout;
use crate::engine::bench::{Modbus, ModbusPlace, ModbusTable, Value, VariableInfo};
use crate::engine::lab::request::Reply;
use crate::engine::time::Human;

const WRITE_SINGLE_COIL: u8 = 5;
const WRITE_SINGLE_REGISTER: u8 = 6;
const WRITE_MULTIPLE_COILS: u8 = 15;
const WRITE_MULTIPLE_REGISTERS: u8 = 16;

const ILLEGAL_FUNCTION: u8 = 1;
const ILLEGAL_ADDRESS: u8 = 2;
const ILLEGAL_VALUE: u8 = 3;
const ACKNOWLEDGE: u8 = 5;
const BUSY: u8 = 6;
const NO_GATEWAY_PATH: u8 = 10;
const NO_GATEWAY_TARGET: u8 = 11;

/// The most registers that one request can write. It could read two more.
const MAX_REGISTERS: usize = 123;
const PAUSE_BEFORE_REPEAT: Duration = Duration::from_millis(10);

/// One read or write.
pub struct Access<'a> {
    pub server: Modbus,
    pub place: ModbusPlace,
    pub variable: VariableInfo,
    /// The greatest number that the variable can hold.
    pub greatest: u64,
    /// What to write. Without it the access is a read.
    pub value: Option<&'a Value>,
}

enum Fault {
    NoConnection(io::Error),
    Broken(io::Error),
    NoAnswer,
    Exception {
        function: u8,
        code: u8,
    },
    /// Continues a sentence about the variable's place.
    Misfit(String),
}

/// Keeps its connection, and what it has learnt about the server, between requests.
#[derive(Default)]
pub struct Client {
    connection: Option<Connection>,
    /// The exception with which the server last put off the request under way.
    put_off: Option<Fault>,
    lacks_multiple_registers: bool,
    lacks_single_coil: bool,
    /// Set once the server has refused a longer read.
    most_registers: Option<usize>,
    plausibility: Plausibility,
}

impl Client {
    pub async fn access(&mut self, access: &Access<'_>) -> Reply {
        let reused = self.connection.is_some();
        let mut outcome = self.attempt(access).await;
        // A device that was reset has forgotten the connection. Every access can be repeated.
        if reused && matches!(outcome, Err(Fault::NoAnswer)) {
            outcome = self.attempt(access).await;
        }
        outcome.unwrap_or_else(|fault| explain(access, fault))
    }

    async fn attempt(&mut self, access: &Access<'_>) -> Result<Reply, Fault> {
        let Access { server, place, variable, .. } = *access;
        let layout = Layout { variable, place, word_order: server.word_order };
        let exchange = async {
            match access.value {
                Some(value) => self.write(server, &layout, value).await.map(|()| Reply::Done),
                None => self.read(server, &layout, access.greatest).await.map(Reply::Value),
            }
        };
        let outcome = tokio::time::timeout(server.timeout, exchange).await;
        let put_off = self.put_off.take();
        outcome.unwrap_or_else(|_| {
            let unanswered = match self.connection.take() {
                Some(_) => Fault::NoAnswer,
                None => Fault::NoConnection(io::ErrorKind::TimedOut.into()),
            };
            Err(put_off.unwrap_or(unanswered))
        })
    }

    /// Sends one request, and again for as long as the server is busy.
    async fn call(&mut self, server: Modbus, function: u8, data: &[u8]) -> Result<Vec<u8>, Fault> {
        loop {
            let reused = self.connection.is_some();
            let connection = match &mut self.connection {
                Some(connection) => connection,
                vacant => vacant
                    .insert(Connection::open(server.address).await.map_err(Fault::NoConnection)?),
            };
            match connection.call(server.unit, function, data).await {
                Ok(Answer::Exception(code @ (ACKNOWLEDGE | BUSY | NO_GATEWAY_TARGET))) => {
                    self.put_off = Some(Fault::Exception { function, code });
                    tokio::time::sleep(PAUSE_BEFORE_REPEAT).await;
                }
                Ok(Answer::Exception(code)) => return Err(Fault::Exception { function, code }),
                Ok(Answer::Data(data)) => return Ok(data),
                Err(error) => {
                    self.connection = None;
                    // Servers close an idle connection, and some close it after every reply.
                    if !reused {
                        return Err(Fault::Broken(error));
                    }
                }
            }
        }
    }

    async fn read(
        &mut self,
        server: Modbus,
        layout: &Layout,
        greatest: u64,
    ) -> Result<Value, Fault> {
        let place = layout.place;
        if place.table.holds_bits() {
            let reply =
                self.call(server, read_function(place), &words(&[place.address, 1])).await?;
            let bits = reply.get(1).ok_or(Fault::Broken(io::ErrorKind::InvalidData.into()))?;
            return Ok(Value::Number(u64::from(bits & 1)));
        }
        match layout.decode(&self.read_registers(server, place).await?) {
            Value::Number(number) => {
                self.plausibility.check(layout, number, greatest).map_err(Fault::Misfit)?;
                Ok(Value::Number(number.min(greatest)))
            }
            data => Ok(data),
        }
    }

    async fn read_registers(
        &mut self,
        server: Modbus,
        place: ModbusPlace,
    ) -> Result<Vec<u16>, Fault> {
        let mut registers = Vec::new();
        while registers.len() < place.registers() {
            let most = self.most_registers.unwrap_or(MAX_REGISTERS);
            let count = (place.registers() - registers.len()).min(most);
            let request = words(&[place.address + registers.len() as u16, count as u16]);
            match self.call(server, read_function(place), &request).await {
                // A 32-bit number is never read in halves, because it could change in between.
                Err(Fault::Exception { code: ILLEGAL_VALUE, .. }) if count > 2 => {
                    self.most_registers = Some((count / 2).max(2));
                }
                Err(fault) => return Err(fault),
                Ok(reply) if reply.len() != 1 + 2 * count => {
                    return Err(Fault::Misfit(format!(
                        "gave {} bytes for {count} register(s): the server's registers must have \
                         16 bits, so check the address and `length`",
                        reply.len() - 1
                    )));
                }
                Ok(reply) => {
                    registers
                        .extend(reply[1..].as_chunks().0.iter().map(|it| u16::from_be_bytes(*it)));
                }
            }
        }
        Ok(registers)
    }

    async fn write(&mut self, server: Modbus, layout: &Layout, value: &Value) -> Result<(), Fault> {
        let place = layout.place;
        if place.table.holds_bits() {
            return self.write_coil(server, place.address, !value.is_zero()).await;
        }
        let zeros = vec![0; place.registers()];
        let before = match layout.shares_registers() {
            false => zeros,
            true => match self.read_registers(server, place).await {
                // Data of an odd length ends in a spare byte, and its registers may be write-only.
                Err(Fault::Exception { .. }) if place.byte.is_none() && place.bit.is_none() => {
                    zeros
                }
                read => read?,
            },
        };
        let registers = layout.encode(value, &before).ok_or_else(|| {
            Fault::Misfit(format!("has no room for {value}: check its `length` and `byte`"))
        })?;
        for (done, part) in (0..).step_by(MAX_REGISTERS).zip(registers.chunks(MAX_REGISTERS)) {
            self.write_registers(server, place.address + done as u16, part).await?;
        }
        Ok(())
    }

    async fn write_registers(
        &mut self,
        server: Modbus,
        address: u16,
        registers: &[u16],
    ) -> Result<(), Fault> {
        if !self.lacks_multiple_registers {
            let count = registers.len() as u16;
            let request =
                [words(&[address, count]), vec![2 * count as u8], words(registers)].concat();
            match self.call(server, WRITE_MULTIPLE_REGISTERS, &request).await {
                Err(Fault::Exception { code: ILLEGAL_FUNCTION, .. }) => {
                    self.lacks_multiple_registers = true;
                }
                other => return other.map(drop),
            }
        }
        for (register, address) in registers.iter().zip(address..=u16::MAX) {
            self.call(server, WRITE_SINGLE_REGISTER, &words(&[address, *register])).await?;
        }
        Ok(())
    }

    async fn write_coil(&mut self, server: Modbus, address: u16, on: bool) -> Result<(), Fault> {
        if !self.lacks_single_coil {
            let request = words(&[address, if on { 0xFF00 } else { 0 }]);
            match self.call(server, WRITE_SINGLE_COIL, &request).await {
                Err(Fault::Exception { code: ILLEGAL_FUNCTION, .. }) => {
                    self.lacks_single_coil = true
                }
                other => return other.map(drop),
            }
        }
        let request = [words(&[address, 1]), vec![1, on.into()]].concat();
        self.call(server, WRITE_MULTIPLE_COILS, &request).await.map(drop)
    }
}

fn words(values: &[u16]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

fn read_function(place: ModbusPlace) -> u8 {
    match place.table {
        ModbusTable::Coil => 1,
        ModbusTable::DiscreteInput => 2,
        ModbusTable::HoldingRegister => 3,
        ModbusTable::InputRegister => 4,
    }
}

/// A fault of the whole server does not name the place, so that it reads the same for every variable.
fn explain(access: &Access<'_>, fault: Fault) -> Reply {
    let Access { server: Modbus { address, unit, timeout, .. }, place, variable, .. } = *access;
    let (server, timeout) = (format!("the Modbus server at {address}"), Human(timeout));
    let other_unit =
        format!("check `variables.modbus.unit`, which is {unit}; 0, 1 and 255 are usual");
    let (function, code) = match fault {
        Fault::Exception { function, code } => (function, code),
        Fault::Misfit(why) => return Reply::Failed(format!("{place} at {address} {why}")),
        Fault::NoAnswer => {
            return Reply::Failed(format!(
                "{server} gave no answer in {timeout}: {other_unit}, or else raise `timeout`"
            ));
        }
        Fault::NoConnection(error) | Fault::Broken(error) => {
            return Reply::Failed(format!("{server} {}", describe_connection_error(&error)));
        }
    };
    let is_write = function >= WRITE_SINGLE_COIL;
    Reply::Failed(match code {
        ILLEGAL_VALUE if is_write => {
            return Reply::Rejected(format!(
                "{place} at {address} does not take this value of {variable}"
            ));
        }
        ILLEGAL_FUNCTION if is_write => format!(
            "{server} has no function that writes a {}: allow writing in the device, or leave \
             {variable} to a `write` hook",
            place.table.key()
        ),
        ILLEGAL_FUNCTION => format!(
            "{server} lacks function {function}, which reads {}s: map {variable} as `{}`, if the \
             device offers it there",
            place.table.key(),
            match place.table {
                ModbusTable::Coil => ModbusTable::DiscreteInput,
                ModbusTable::DiscreteInput => ModbusTable::Coil,
                ModbusTable::HoldingRegister => ModbusTable::InputRegister,
                ModbusTable::InputRegister => ModbusTable::HoldingRegister,
            }
            .key()
        ),
        ILLEGAL_ADDRESS | ILLEGAL_VALUE => format!(
            "{server} has no {} {}{}: check the table and the address, which counts from 0{}",
            place.table.key(),
            place.address,
            match place.registers() {
                1 => String::new(),
                count => format!(" with {count} registers"),
            },
            if place.address > 30_000 { ", so 30001 and 40001 are both 0" } else { "" }
        ),
        ACKNOWLEDGE | BUSY => format!(
            "{server} stayed busy for {timeout}: raise `variables.modbus.timeout`, or stop its \
             other clients"
        ),
        NO_GATEWAY_PATH | NO_GATEWAY_TARGET => {
            format!("{server} is a gateway, and does not reach the device: {other_unit}")
        }
        _ => format!("{server} failed on {place} with exception {code}: see the device's own log"),
    })
}

/// Continues a sentence about the server.
fn describe_connection_error(error: &io::Error) -> String {
    use io::ErrorKind::*;
    match error.kind() {
        ConnectionRefused => "refused the connection: check that it is switched on in the device, \
                              and the port in `variables.modbus.address`"
            .into(),
        InvalidData => "does not answer in Modbus TCP: check the port in \
                        `variables.modbus.address`, and that a gateway is not set to RTU framing"
            .into(),
        UnexpectedEof | ConnectionReset | BrokenPipe => "closed the connection without an answer: \
             check `variables.modbus.unit`, and that it admits this host and one more client"
            .into(),
        kind => format!(
            "cannot be reached ({kind}): check `variables.modbus.address`, and that this host has \
             an IP address of its own in that network"
        ),
    }
}
