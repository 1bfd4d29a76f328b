//! Device variables in the registers and coils of a Modbus TCP server.

use tokio_modbus::client::{Context, Reader, Writer, tcp};
use tokio_modbus::{ExceptionCode, Slave};

use super::Reply;
use crate::engine::bench::{Modbus, ModbusPlace, ModbusTable, Value, VariableInfo, WordOrder};
use crate::engine::time::Human;

/// The most registers that one request can write. It could read two more.
const REGISTERS_PER_REQUEST: usize = 123;

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("{0}: check `variables.modbus`, and that this host's own network stack reaches it")]
    Unreachable(String),
    #[error("{0}: check the `unit` and the address, which counts from 0")]
    Refused(#[from] ExceptionCode),
    #[error("{0}")]
    Misfit(String),
}

impl From<tokio_modbus::Error> for Fault {
    fn from(error: tokio_modbus::Error) -> Fault {
        Fault::Unreachable(error.to_string())
    }
}

/// Keeps its connection between requests.
#[derive(Default)]
pub struct Client {
    connection: Option<Context>,
}

impl Client {
    /// Writes `value`, or reads if there is none.
    pub async fn access(
        &mut self,
        server: Modbus,
        place: ModbusPlace,
        variable: VariableInfo,
        value: Option<&Value>,
    ) -> Reply {
        let access = Access { server, place, variable, value };
        let reused = self.connection.is_some();
        let mut outcome = self.attempt(&access).await;
        // A device that was reset has forgotten the connection. Every access can be repeated.
        if reused && matches!(outcome, Err(Fault::Unreachable(_))) {
            outcome = self.attempt(&access).await;
        }
        let at = format!("Modbus {} {} at {}", place.table.key(), place.address, server.address);
        match outcome {
            Ok(reply) => reply,
            Err(Fault::Refused(ExceptionCode::IllegalDataValue)) if value.is_some() => {
                Reply::Rejected(format!("{at} does not take this value of {variable}"))
            }
            Err(fault) => Reply::Failed(format!("{at}: {fault}")),
        }
    }

    async fn attempt(&mut self, access: &Access<'_>) -> Result<Reply, Fault> {
        let Modbus { address, unit, timeout, .. } = access.server;
        let exchange = async {
            let connection = match &mut self.connection {
                Some(connection) => connection,
                vacant => {
                    let connected = tcp::connect_slave(address.into(), Slave(unit)).await;
                    vacant.insert(connected.map_err(|it| Fault::Unreachable(it.to_string()))?)
                }
            };
            match access.value {
                Some(value) => access.write(connection, value).await.map(|()| Reply::Done),
                None => access.read(connection).await.map(Reply::Value),
            }
        };
        let late = |_| Err(Fault::Unreachable(format!("no answer in {}", Human(timeout))));
        let outcome = tokio::time::timeout(timeout, exchange).await.unwrap_or_else(late);
        if matches!(outcome, Err(Fault::Unreachable(_))) {
            self.connection = None;
        }
        outcome
    }
}

struct Access<'a> {
    server: Modbus,
    place: ModbusPlace,
    variable: VariableInfo,
    value: Option<&'a Value>,
}

impl Access<'_> {
    async fn read(&self, connection: &mut Context) -> Result<Value, Fault> {
        let total = self.place.registers();
        let mut words = Vec::new();
        for done in (0..total).step_by(REGISTERS_PER_REQUEST) {
            let address = self.place.address + done as u16;
            let count = (total - done).min(REGISTERS_PER_REQUEST) as u16;
            let as_words = |bits: Vec<bool>| bits.into_iter().map(u16::from).collect();
            words.extend::<Vec<u16>>(match self.place.table {
                ModbusTable::HoldingRegister => {
                    connection.read_holding_registers(address, count).await??
                }
                ModbusTable::InputRegister => {
                    connection.read_input_registers(address, count).await??
                }
                ModbusTable::Coil => as_words(connection.read_coils(address, count).await??),
                ModbusTable::DiscreteInput => {
                    as_words(connection.read_discrete_inputs(address, count).await??)
                }
            });
        }
        if words.len() != total {
            return Err(Fault::Misfit(format!("it sent {} values for {total}", words.len())));
        }
        if self.variable.is_data() {
            let bytes = words.into_iter().flat_map(u16::to_be_bytes);
            return Ok(Value::Data(bytes.take(self.place.length).collect()));
        }
        let number =
            self.ordered(words).into_iter().fold(0, |high, low| high << 16 | u64::from(low));
        Ok(Value::Number(if self.variable.is_boolean() { number.min(1) } else { number }))
    }

    async fn write(&self, connection: &mut Context, value: &Value) -> Result<(), Fault> {
        let address = self.place.address;
        if self.place.table.holds_bits() {
            return Ok(connection.write_single_coil(address, *value != Value::Number(0)).await??);
        }
        let words = self.words(value).ok_or_else(|| {
            Fault::Misfit(format!("{value} does not fit its {} bytes", self.place.length))
        })?;
        for (done, part) in
            (0..).step_by(REGISTERS_PER_REQUEST).zip(words.chunks(REGISTERS_PER_REQUEST))
        {
            connection.write_multiple_registers(address + done, part).await??;
        }
        Ok(())
    }

    fn words(&self, value: &Value) -> Option<Vec<u16>> {
        let count = self.place.registers();
        match value {
            Value::Data(bytes) => (bytes.len() <= self.place.length).then(|| {
                let byte = |position| bytes.get(position).copied().unwrap_or(0);
                (0..count).map(|n| u16::from_be_bytes([byte(2 * n), byte(2 * n + 1)])).collect()
            }),
            Value::Number(number) => {
                let shifted = |words: usize| number.checked_shr(16 * words as u32).unwrap_or(0);
                let words = (0..count).rev().map(|rank| shifted(rank) as u16).collect();
                (shifted(count) == 0).then(|| self.ordered(words))
            }
        }
    }

    /// Turns a number's words from the server's order to high first, and back.
    fn ordered(&self, mut words: Vec<u16>) -> Vec<u16> {
        if self.server.word_order == WordOrder::LowFirst {
            words.reverse();
        }
        words
    }
}
