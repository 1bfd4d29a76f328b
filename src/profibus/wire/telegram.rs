//! The telegrams of the data link layer, FDL.

use std::fmt;

pub const SD1: u8 = 0x10;
pub const SD2: u8 = 0x68;
pub const SD3: u8 = 0xA2;
pub const SD4: u8 = 0xDC;
pub const SC: u8 = 0xE5;
pub const ED: u8 = 0x16;
pub const BROADCAST: u8 = 127;
pub const MASTER_SAP: u8 = 62;
/// The most bytes of a service's data.
pub const MAX_DATA: usize = 244;
pub const MAX_TELEGRAM: usize = 255;
/// This bit of an address says that a SAP byte leads the data.
const HAS_SAP: u8 = 0x80;

/// The frame control byte: its flags, a request's functions, and an answer's statuses.
pub mod fc {
    pub const REQUEST: u8 = 0x40;
    pub const FCB: u8 = 0x20;
    pub const FCV: u8 = 0x10;
    /// These bits of an answer are zero if a slave sent it.
    pub const STATION_TYPE: u8 = 0x30;

    pub const SDN_LOW: u8 = 0x4;
    pub const SDN_HIGH: u8 = 0x6;
    pub const FDL_STATUS: u8 = 0x9;
    pub const SRD_LOW: u8 = 0xC;
    pub const SRD_HIGH: u8 = 0xD;
    pub const FUNCTIONS: &[(&str, u8)] = &[
        ("SDA_LOW", 0x3),
        ("SDN_LOW", SDN_LOW),
        ("SDA_HIGH", 0x5),
        ("SDN_HIGH", SDN_HIGH),
        ("FDL_STATUS", FDL_STATUS),
        ("SRD_LOW", SRD_LOW),
        ("SRD_HIGH", SRD_HIGH),
        ("IDENT", 0xE),
        ("LSAP_STATUS", 0xF),
    ];

    pub const OK: u8 = 0x0;
    pub const RS: u8 = 0x3;
    pub const DL: u8 = 0x8;
    pub const DH: u8 = 0xA;
    pub const STATUSES: &[(&str, u8)] = &[
        ("OK", OK),
        ("UE", 0x1),
        ("RR", 0x2),
        ("RS", RS),
        ("DL", DL),
        ("NR", 0x9),
        ("DH", DH),
        ("RDL", 0xC),
        ("RDH", 0xD),
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Service {
    FdlStatus,
    DataExchange,
    SlaveDiag,
    SetPrm,
    ChkCfg,
    GetCfg,
    RdInp,
    RdOutp,
    GlobalControl,
    SetSlaveAdd,
    /// DP-V1 read and write by the class 1 master.
    Acyclic,
    Other,
}

impl Service {
    /// Each service with its name and the slave's SAP.
    pub const ALL: [(Service, &str, Option<u8>); 12] = [
        (Service::FdlStatus, "FDL_Status", None),
        (Service::DataExchange, "Data_Exchange", None),
        (Service::SlaveDiag, "Slave_Diag", Some(60)),
        (Service::SetPrm, "Set_Prm", Some(61)),
        (Service::ChkCfg, "Chk_Cfg", Some(62)),
        (Service::GetCfg, "Get_Cfg", Some(59)),
        (Service::RdInp, "Rd_Inp", Some(56)),
        (Service::RdOutp, "Rd_Outp", Some(57)),
        (Service::GlobalControl, "Global_Control", Some(58)),
        (Service::SetSlaveAdd, "Set_Slave_Add", Some(55)),
        (Service::Acyclic, "DPV1", Some(51)),
        (Service::Other, "Other_Service", None),
    ];

    pub fn name(self) -> &'static str {
        Service::ALL[self as usize].1
    }

    pub fn sap(self) -> Option<u8> {
        Service::ALL[self as usize].2
    }

    pub fn at_sap(sap: Option<u8>) -> Service {
        let Some(sap) = sap else { return Service::DataExchange };
        Service::ALL.iter().find(|row| row.2 == Some(sap)).map_or(Service::Other, |row| row.0)
    }
}

/// A telegram with addresses and a checksum: SD1, SD2 or SD3.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    pub to: u8,
    pub from: u8,
    pub control: u8,
    pub dsap: Option<u8>,
    pub ssap: Option<u8>,
    pub data: Vec<u8>,
}

impl Frame {
    /// A request as a class 1 master makes it, before FCB and FCV are added.
    pub fn request(service: Service, from: u8, to: u8, data: Vec<u8>) -> Frame {
        let function = match service {
            Service::FdlStatus => fc::FDL_STATUS,
            Service::GlobalControl => fc::SDN_HIGH,
            _ => fc::SRD_HIGH,
        };
        let dsap = service.sap();
        let ssap = dsap.map(|sap| if service == Service::Acyclic { sap } else { MASTER_SAP });
        Frame { to, from, control: fc::REQUEST | function, dsap, ssap, data }
    }

    /// The answer to this request. One without data is SD1, which has no SAPs.
    pub fn answer(&self, status: u8, data: Vec<u8>) -> Frame {
        let (dsap, ssap) = if data.is_empty() { (None, None) } else { (self.ssap, self.dsap) };
        Frame { to: self.from, from: self.to, control: status, dsap, ssap, data }
    }

    /// Whether an answer has this request's addresses and SAPs, swapped. `None` is SC, which has none.
    pub fn fits(&self, answer: Option<&Frame>) -> bool {
        let Some(answer) = answer else { return self.is_srd() };
        let saps = (answer.dsap, answer.ssap);
        (answer.to, answer.from) == (self.from, self.to)
            && (saps == (self.ssap, self.dsap) || saps == (None, None) && answer.data.is_empty())
    }

    pub fn is_request(&self) -> bool {
        self.control & fc::REQUEST != 0
    }

    /// A request's function, or an answer's status.
    pub fn code(&self) -> u8 {
        self.control & 0x0F
    }

    pub fn code_name(&self) -> Option<&'static str> {
        let names = if self.is_request() { fc::FUNCTIONS } else { fc::STATUSES };
        names.iter().find(|(_, code)| *code == self.code()).map(|(name, _)| *name)
    }

    pub fn fcb(&self) -> bool {
        self.control & fc::FCB != 0
    }

    pub fn fcv(&self) -> bool {
        self.control & fc::FCV != 0
    }

    pub fn is_srd(&self) -> bool {
        self.is_request() && matches!(self.code(), fc::SRD_LOW | fc::SRD_HIGH)
    }

    pub fn is_sdn(&self) -> bool {
        self.is_request() && matches!(self.code(), fc::SDN_LOW | fc::SDN_HIGH)
    }

    /// Whether this is an answer that brings a service's data, as opposed to a refusal.
    pub fn is_reply_data(&self) -> bool {
        !self.is_request() && matches!(self.code(), fc::DL | fc::DH)
    }

    pub fn service(&self) -> Service {
        match self.code() {
            _ if !self.is_request() => Service::at_sap(self.ssap),
            fc::FDL_STATUS => Service::FdlStatus,
            _ if self.is_srd() || self.is_sdn() => Service::at_sap(self.dsap),
            _ => Service::Other,
        }
    }

    /// SD1 without data, and SD2 with.
    pub fn encode(&self) -> Vec<u8> {
        self.encode_as(false)
    }

    /// With `sd3`, exactly eight bytes of SAPs and data go as SD3.
    pub fn encode_as(&self, sd3: bool) -> Vec<u8> {
        let address = |station: u8, sap: Option<u8>| station | sap.map_or(0, |_| HAS_SAP);
        let mut body = vec![address(self.to, self.dsap), address(self.from, self.ssap)];
        body.push(self.control);
        body.extend(self.dsap.iter().chain(&self.ssap).chain(&self.data));
        let header: &[u8] = match body.len() as u8 {
            3 => &[SD1],
            11 if sd3 => &[SD3],
            length => &[SD2, length, length, SD2],
        };
        [header, &body, &[fcs(&body), ED]].concat()
    }

    /// Reads the fields from where they would be, without judging the bytes around them.
    pub fn read_unchecked(bytes: &[u8]) -> Option<Frame> {
        let &[to, from, control, ref rest @ ..] = body(bytes)? else { return None };
        let mut rest = rest.iter().copied();
        let mut sap = |address: u8| match address & HAS_SAP {
            0 => Some(None),
            _ => rest.next().map(Some),
        };
        let (dsap, ssap) = (sap(to)?, sap(from)?);
        let (to, from) = (to & !HAS_SAP, from & !HAS_SAP);
        Some(Frame { to, from, control, dsap, ssap, data: rest.collect() })
    }
}

/// The bytes from DA to the last of the data.
fn body(bytes: &[u8]) -> Option<&[u8]> {
    bytes.get(if *bytes.first()? == SD2 { 4 } else { 1 }..bytes.len().checked_sub(2)?)
}

pub fn fcs(body: &[u8]) -> u8 {
    body.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Telegram {
    Token { to: u8, from: u8 },
    ShortConfirmation,
    Frame(Frame),
}

/// Why some bytes are no telegram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    Parity,
    StartDelimiter,
    UnequalLengths,
    SecondDelimiter,
    LengthRange,
    CutShort,
    TooLong,
    EndDelimiter,
    Fcs,
    MissingSap,
}

impl Damage {
    /// Whether the bytes still have the shape of one whole telegram.
    pub fn leaves_framing(self) -> bool {
        !matches!(self, Damage::Parity | Damage::StartDelimiter | Damage::CutShort)
    }

    /// The requirement that a sender of such bytes breaks.
    pub fn requirement(self) -> &'static str {
        if self == Damage::Fcs { "FDL-7" } else { "FDL-4" }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Damage::Parity => "a parity or framing error",
            Damage::StartDelimiter => "no start delimiter",
            Damage::UnequalLengths => "unequal length bytes",
            Damage::SecondDelimiter => "a wrong second start delimiter",
            Damage::LengthRange => "a length outside 4 to 249",
            Damage::CutShort => "too few bytes",
            Damage::TooLong => "too many bytes",
            Damage::EndDelimiter => "a wrong end delimiter",
            Damage::Fcs => "a wrong FCS",
            Damage::MissingSap => "an announced SAP that is missing",
        })
    }
}

impl Telegram {
    /// The length that the header at the start of `bytes` announces.
    pub fn length(bytes: &[u8]) -> Result<usize, Damage> {
        match *bytes {
            [SC, ..] => Ok(1),
            [SD4, ..] => Ok(3),
            [SD1, ..] => Ok(6),
            [SD3, ..] => Ok(14),
            [SD2, length, repeated, ..] if length != repeated => Err(Damage::UnequalLengths),
            [SD2, length @ 4..=249, _, SD2, ..] => Ok(usize::from(length) + 6),
            [SD2, _, _, SD2, ..] => Err(Damage::LengthRange),
            [SD2, _, _, _, ..] => Err(Damage::SecondDelimiter),
            [] | [SD2, ..] => Err(Damage::CutShort),
            _ => Err(Damage::StartDelimiter),
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Telegram, Damage> {
        let length = Telegram::length(bytes)?;
        match *bytes {
            _ if bytes.len() < length => Err(Damage::CutShort),
            _ if bytes.len() > length => Err(Damage::TooLong),
            [SC] => Ok(Telegram::ShortConfirmation),
            [SD4, to @ ..BROADCAST, from @ ..BROADCAST] => Ok(Telegram::Token { to, from }),
            [SD4, ..] => Err(Damage::StartDelimiter),
            [.., sum, ED] if body(bytes).map(fcs) != Some(sum) => Err(Damage::Fcs),
            [.., ED] => Frame::read_unchecked(bytes).map(Telegram::Frame).ok_or(Damage::MissingSap),
            _ => Err(Damage::EndDelimiter),
        }
    }
}
