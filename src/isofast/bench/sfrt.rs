//! The safety function response time (HI 801 465 E, chapter 5.4).

use std::time::Duration;

/// What lies between the first ISOfast connection and the physical output.
#[derive(Clone, Copy, Debug)]
pub enum Chain {
    Direct(OutputAge),
    /// A HIMatrix passes the data on over a second ISOfast connection.
    Isofast {
        agent_cpu_wdt: Duration,
        active_wdt: Duration,
        output: OutputAge,
    },
    /// A HIMatrix passes it on over safeethernet to another. TR holds the agent's two cycles.
    SafeethernetToHimatrix {
        tr: Duration,
        worst_case_off: Duration,
    },
    /// A HIMatrix passes it on over safeethernet to a HIMax.
    SafeethernetToHimax {
        agent_cpu_wdt: Duration,
        t4: Duration,
        t5: Duration,
        worst_case_off: Duration,
    },
}

/// MaxDataAgeOut.
#[derive(Clone, Copy, Debug)]
pub enum OutputAge {
    /// By the device's manufacturer.
    Stated(Duration),
    /// Of a HIMatrix F*03.
    Himatrix { cpu_wdt: Duration, worst_case_off: Duration },
}

/// One summand.
#[derive(Clone, Copy, Debug)]
pub struct Term {
    pub name: &'static str,
    pub factor: u32,
    pub value: Duration,
}

impl Term {
    pub fn product(&self) -> Duration {
        self.value.saturating_mul(self.factor)
    }
}

fn once(name: &'static str, value: Duration) -> Term {
    Term { name, factor: 1, value }
}

fn twice(name: &'static str, value: Duration) -> Term {
    Term { name, factor: 2, value }
}

impl Chain {
    pub fn describe(&self) -> &'static str {
        match self {
            Chain::Direct(_) => "one ISOfast connection",
            Chain::Isofast { .. } => "through a HIMatrix and a second ISOfast connection",
            Chain::SafeethernetToHimatrix { .. } => {
                "through a HIMatrix and safeethernet to a HIMatrix"
            }
            Chain::SafeethernetToHimax { .. } => "through a HIMatrix and safeethernet to a HIMax",
        }
    }

    pub fn chapter(&self) -> &'static str {
        match self {
            Chain::Direct(_) => "5.4.3",
            Chain::Isofast { .. } => "5.4.4.1",
            Chain::SafeethernetToHimatrix { .. } | Chain::SafeethernetToHimax { .. } => "5.4.4.2",
        }
    }

    /// The SFRT is the sum of these.
    pub fn terms(&self, max_data_age_in: Duration, active_wdt: Duration) -> Vec<Term> {
        let mut terms = vec![once("MaxDataAgeIn", max_data_age_in), twice("ActiveWDT", active_wdt)];
        match *self {
            Chain::Direct(output) => terms.extend(output.terms()),
            Chain::Isofast { agent_cpu_wdt, active_wdt, output } => {
                terms.push(twice("WDT of the data agent", agent_cpu_wdt));
                terms.push(twice("ActiveWDT of the second connection", active_wdt));
                terms.extend(output.terms());
            }
            Chain::SafeethernetToHimatrix { tr, worst_case_off } => {
                terms.extend([once("TR", tr), once("WorstCaseOff", worst_case_off)]);
            }
            Chain::SafeethernetToHimax { agent_cpu_wdt, t4, t5, worst_case_off } => terms.extend([
                twice("WDT of the data agent", agent_cpu_wdt),
                once("t4", t4),
                once("t5", t5),
                once("WorstCaseOff", worst_case_off),
            ]),
        }
        terms
    }
}

impl OutputAge {
    fn terms(self) -> Vec<Term> {
        match self {
            OutputAge::Stated(age) => vec![once("MaxDataAgeOut", age)],
            OutputAge::Himatrix { cpu_wdt, worst_case_off } => {
                vec![
                    twice("WDT of the output device", cpu_wdt),
                    once("WorstCaseOff", worst_case_off),
                ]
            }
        }
    }
}
