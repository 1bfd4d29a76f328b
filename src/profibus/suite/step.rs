//! The steps of a PROFIBUS DP suite. The comments here are the help that editors show.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::engine::suite::Expr;
use crate::engine::suite::step::ProtocolStep;
use crate::engine::yaml::Spanned;
use crate::profibus::bench::Variable;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// Skip the test if the link is too coarse to judge a time this short.
    Resolve(Expr),

    /// Bring a slave from any state to Data_Exch, without exchanging data yet.
    StartUp(Box<Setup>),
    /// Bring a slave to Wait_Prm, with no fault left in its diagnosis.
    Release,
    /// Send one Set_Prm.
    SetPrm(Box<Setup>),
    /// Send a request.
    Send(Box<Request>),
    /// Send Slave_Diag.
    Diagnose(Box<Request>),
    /// Send Data_Exchange, which by default must be answered with inputs.
    Exchange(Box<Request>),
    /// Make the inputs change, through the `write` hook or else through the outputs.
    ChangeInputs(Expr),
    /// Look at the outputs, through the `read` hook or else with Rd_Outp.
    ExpectOutputs(Box<Outputs>),
    /// Fall silent, and see whether the watchdog has expired.
    ExpectWatchdog(Box<Watchdog>),
    /// Find the time at which the watchdog expires, by bisection.
    MeasureWatchdog,
    /// Hold the delays of some answers against their limits.
    MeasureTsdr(Box<Tsdr>),
    /// Keep polling while the lab interrupts the slave, and measure the longest gap in the data.
    MeasureDowntime(Box<Downtime>),

    /// Be a conforming slave, until the master exchanges data with it.
    Connect,
    /// Vanish until the master has given the slave up, and return in Wait_Prm.
    PowerCycle,
    /// Choose what the harness's slave reports and sends from now on.
    Offer(Box<Offer>),
    /// Get the next answers wrong.
    Disturb(Box<Disturbance>),
    /// Follow the master's requests.
    Watch(Box<Watch>),
}

/// What Set_Prm and Chk_Cfg hold. The default is the bench's, with a watchdog of many seconds.
#[derive(Debug, Default, Deserialize, JsonSchema)]
pub struct Setup {
    /// The status bits other than WD_On. The default is LOCK_REQ.
    pub status: Option<Expr>,
    /// 0 switches it off.
    pub watchdog: Option<Expr>,
    /// WD_Fact_1 and WD_Fact_2.
    pub factors: Option<Expr>,
    pub min_tsdr: Option<Expr>,
    pub ident: Option<Expr>,
    pub groups: Option<Expr>,
    pub user: Option<Expr>,
    pub configuration: Option<Expr>,
    /// An F 8628X's windows as a list of first identity number, count, and so on. They give the
    /// user bytes and the modules.
    pub exports: Option<Expr>,
    pub imports: Option<Expr>,
    /// The master that sends it.
    pub from: Option<Expr>,
    /// A refusal ends the step, and leaves it to the next to judge the diagnosis.
    #[serde(default)]
    pub may_refuse: bool,
    /// The requirement that a refusal breaks. The default is DP-2.
    pub requirement: Option<Spanned<String>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Fcb {
    /// The other FCB than that of the last answered request.
    #[default]
    Next,
    /// The same FCB, which makes the request a retry.
    Same,
    /// FCV 0 and FCB 1.
    First,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
pub struct Request {
    /// Such as GET_CFG.
    pub service: Option<Expr>,
    /// The default is the safe outputs for Data_Exchange, the bench's for Chk_Cfg, and else none.
    pub data: Option<Expr>,
    /// Global_Control's command and group mask.
    pub command: Option<Expr>,
    pub groups: Option<Expr>,
    pub from: Option<Expr>,
    pub to: Option<Expr>,
    /// Another destination SAP than the service's.
    pub sap: Option<Expr>,
    /// Another function, such as SRD_LOW.
    pub function: Option<Expr>,
    #[serde(default)]
    pub fcb: Fcb,
    /// Eight bytes go as SD3.
    pub sd3: Option<Expr>,
    pub damage: Option<Damage>,
    /// These bytes, in place of a request.
    pub raw: Option<Expr>,
    /// The allowed answers, such as SC or RS. NONE is proved by the answer to an FDL status.
    pub answer: Option<Expr>,
    /// Send it again until this holds.
    pub until: Option<Expr>,
    /// This must hold after every answer.
    pub always: Option<Expr>,
    /// The time limit of `until`, or else how long to go on.
    #[serde(rename = "for")]
    pub length: Option<Expr>,
    /// Send it at least this often.
    pub times: Option<Expr>,
    /// The expectation in words, for the report.
    pub says: Option<String>,
    pub requirement: Option<Spanned<String>>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
pub struct Damage {
    /// The byte to change, from 0. The last is -1.
    pub byte: Option<Expr>,
    /// The bits to flip in it.
    pub flip: Option<Expr>,
    /// Its new value.
    pub set: Option<Expr>,
    /// Leave out this many bytes at the end.
    pub cut: Option<Expr>,
    /// Send it with odd parity.
    #[serde(default)]
    pub parity: bool,
}

/// Without a key, the step only sets the name `outputs`.
#[derive(Debug, Default, Deserialize, JsonSchema)]
pub struct Outputs {
    /// They come to be this.
    pub reach: Option<Expr>,
    /// They are this at once, and two cycles later.
    pub keep: Option<Expr>,
    /// They do not begin with this, now or two cycles later.
    pub avoid: Option<Expr>,
    /// They are safe no later than this after the harness's last request.
    pub safe_within: Option<Expr>,
    /// They are not safe yet this long after the harness's last request.
    pub held_for: Option<Expr>,
    pub requirement: Option<Spanned<String>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct Watchdog {
    /// The slave is still in Data_Exch after a gap as close to this as the tolerance allows.
    pub survives: Option<Expr>,
    /// It has left Data_Exch after such a gap.
    pub expires: Option<Expr>,
    /// What to send during the gap, three times in each watchdog time.
    pub meanwhile: Option<Request>,
    /// The outputs of the last Data_Exchange before the gap.
    pub data: Option<Expr>,
    pub requirement: Option<Spanned<String>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct Tsdr {
    /// In bit times.
    pub min: Option<Expr>,
    pub max: Option<Expr>,
    pub requirement: Option<Spanned<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Interruption {
    /// The `reload` hook loads the same program again.
    Reload,
    /// The `write` hook sets `switch_over`.
    SwitchOver,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct Downtime {
    pub during: Interruption,
    /// The limit is this, and so many of the harness's bus cycles.
    pub max: Expr,
    pub cycles: u32,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
pub struct Offer {
    /// Status bits that every diagnosis has, such as STAT_DIAG.
    pub status: Option<Expr>,
    /// Refuse every start-up with these status bits, such as PRM_FAULT.
    pub refuse: Option<Expr>,
    /// Belong to this other master.
    pub owner: Option<Expr>,
    /// The bytes of the diagnosis behind the first six.
    pub blocks: Option<Expr>,
    pub inputs: Option<Expr>,
    /// Flag new diagnosis with DH.
    #[serde(default)]
    pub flag: bool,
    /// Go to Wait_Prm, as after an expired watchdog.
    #[serde(default)]
    pub fall_back: bool,
    /// Send eight bytes as SD3.
    #[serde(default)]
    pub sd3: bool,
}

/// Without a key that says how, the answer is left out.
#[derive(Debug, Default, Deserialize, JsonSchema)]
pub struct Disturbance {
    /// The default is DATA_EXCHANGE.
    pub service: Option<Expr>,
    /// Get every answer wrong until the next `connect`, and not just one.
    #[serde(default)]
    pub lasting: bool,
    pub damage: Option<Damage>,
    pub delay: Option<Expr>,
    /// Answer as this station.
    pub from: Option<Expr>,
    /// Other data.
    pub data: Option<Expr>,
    /// Bytes to send in place of the answer.
    pub raw: Option<Expr>,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub struct Watch {
    /// The services to follow. The default is all but FDL_STATUS and GLOBAL_CONTROL.
    pub service: Option<Expr>,
    /// Follow them until this holds.
    pub until: Option<Expr>,
    /// This must hold for each.
    pub always: Option<Expr>,
    /// The time limit of `until` and `times`, or else how long to go on.
    #[serde(rename = "for")]
    pub length: Option<Expr>,
    /// Follow this many.
    pub times: Option<Expr>,
    /// The expectation in words, for the report.
    pub says: Option<String>,
    pub requirement: Option<Spanned<String>>,
}

impl ProtocolStep for Step {
    type Variable = Variable;

    fn can_fail(&self) -> bool {
        !matches!(self, Step::Resolve(_) | Step::PowerCycle | Step::Offer(_) | Step::Disturb(_))
    }
}
