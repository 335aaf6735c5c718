//! The comparison's results as people read them.

use std::time::Duration;

use clap::ValueEnum;

use super::PACES_MS;
use super::approach::Approach;
use super::idle::Idle;
use super::trial::Trial;
use crate::report::plot::{self, Bar};
use crate::report::stats::{interval_of_mean, interval_of_share, mean, quantile};
use crate::report::{Report, figure, table};

const NOT_CUT: &str = "not cut";

pub fn write(report: &Report, trials: &[Trial], idle: &[Idle], window: Duration) -> anyhow::Result<()> {
    let of = |approach| (approach, trials.iter().filter(|trial| trial.approach == approach).collect::<Vec<_>>());
    let groups: Vec<_> =
        Approach::value_variants().iter().copied().map(of).filter(|(_, trials)| !trials.is_empty()).collect();
    let window = humantime::format_duration(window);
    for every_ms in PACES_MS {
        let title = format!("Messages received after a sign-out, at one every {every_ms} ms (mean, within {window})");
        let bars: Vec<_> = groups.iter().map(|(approach, trials)| bar(*approach, &at_pace(trials, every_ms))).collect();
        report.file(&format!("risk-{every_ms}ms.svg"), plot::bars(&title, &bars)?)?;
    }
    let by_pace = groups
        .iter()
        .flat_map(|(approach, trials)| PACES_MS.map(|every_ms| speed(*approach, every_ms, &at_pace(trials, every_ms))));
    report.tables(&[
        "A cell with four parts holds the mean (its 95% interval), p50 and p95.\n".into(),
        table(
            &format!(
                "Approach | Every, ms | Latency to enforce, ms | Risk window, ms | Risk window, messages in {window}"
            ),
            by_pace,
        ),
        table(
            "Approach | Event acknowledged, ms | Next request refused | Missed revocations | False terminations",
            groups.iter().map(|(approach, trials)| correctness(*approach, trials)),
        ),
        table("Approach | Process | Idle CPU, mCPU | Idle memory, MB", idling(idle)),
    ])
}

fn at_pace<'a>(trials: &[&'a Trial], every_ms: u64) -> Vec<&'a Trial> {
    trials.iter().copied().filter(|trial| trial.every_ms == every_ms).collect()
}

fn values(trials: &[&Trial], value: impl Fn(&Trial) -> Option<f64>) -> Vec<f64> {
    trials.iter().filter_map(|trial| value(trial)).collect()
}

fn messages(trials: &[&Trial]) -> Vec<f64> {
    values(trials, |trial| Some(trial.risk_messages as f64))
}

fn summary(samples: &[f64]) -> String {
    let [low, high] = interval_of_mean(samples).map(figure);
    let [p50, p95] = [0.5, 0.95].map(|share| figure(quantile(samples, share)));
    format!("{} ({low} to {high}), {p50}, {p95}", figure(mean(samples)))
}

/// A stream that did not end has no time, so it is counted apart and never averaged in.
fn of_those_cut(
    trials: &[&Trial],
    time: impl Fn(&Trial) -> Option<f64>,
    describe: impl Fn(&[f64]) -> String,
) -> String {
    let times = values(trials, time);
    match trials.len() - times.len() {
        0 => describe(&times),
        _ if times.is_empty() => NOT_CUT.into(),
        others => format!("{}; {others} {NOT_CUT}", describe(&times)),
    }
}

fn speed(approach: Approach, every_ms: u64, trials: &[&Trial]) -> Vec<String> {
    vec![
        approach.name().into(),
        every_ms.to_string(),
        of_those_cut(trials, |trial| trial.latency_ms, summary),
        of_those_cut(trials, |trial| trial.risk_ms, summary),
        summary(&messages(trials)),
    ]
}

fn correctness(approach: Approach, trials: &[&Trial]) -> Vec<String> {
    let sum = |count: fn(&Trial) -> usize| trials.iter().map(|trial| count(trial)).sum::<usize>();
    let share = |hits, of| {
        let [low, high] = interval_of_share(hits, of).map(|share| share * 100.0);
        format!("{hits} of {of} ({low:.0} to {high:.0}%)")
    };
    vec![
        approach.name().into(),
        summary(&values(trials, |trial| Some(trial.acknowledged_ms))),
        share(sum(|trial| trial.next_request_refused.into()), trials.len()),
        share(sum(|trial| trial.latency_ms.is_none().into()), trials.len()),
        share(sum(|trial| trial.bystanders_ended), sum(|trial| trial.bystanders)),
    ]
}

fn idling(idle: &[Idle]) -> impl Iterator<Item = Vec<String>> {
    let is_same = |one: &Idle, other: &Idle| (one.approach, one.process) == (other.approach, other.process);
    let firsts =
        idle.iter().enumerate().filter(move |(place, one)| !idle[..*place].iter().any(|other| is_same(one, other)));
    firsts.map(move |(_, first)| {
        let all =
            |value: fn(&Idle) -> f64| idle.iter().filter(|other| is_same(first, other)).map(value).collect::<Vec<_>>();
        let [cpu, memory] = [summary(&all(|second| second.millicpu)), summary(&all(|second| second.resident_mb))];
        vec![first.approach.name().into(), first.process.into(), cpu, memory]
    })
}

fn bar(approach: Approach, trials: &[&Trial]) -> Bar {
    let length = mean(&messages(trials));
    let mut fate =
        of_those_cut(trials, |trial| trial.latency_ms, |times| format!("cut after {} ms", figure(mean(times))));
    if trials.iter().any(|trial| trial.bystanders_ended > 0) {
        fate += ", and bystanders too";
    }
    Bar {
        name: approach.name().replace('`', ""),
        length,
        label: format!("{}; {fate}", figure(length)),
        is_ours: approach.is_ours(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_that_never_ends_has_no_latency() {
        let [cut, not_cut] = [Some(3.0), None].map(|latency_ms| Trial {
            approach: Approach::Opa,
            every_ms: 10,
            latency_ms,
            risk_ms: latency_ms,
            risk_messages: 200,
            acknowledged_ms: 1.0,
            next_request_refused: true,
            bystanders: 2,
            bystanders_ended: 0,
        });
        let latency = |trials: &[&Trial]| speed(Approach::Opa, 10, trials).remove(2);
        assert_eq!(latency(&[&not_cut]), "not cut");
        assert_eq!(latency(&[&cut, &not_cut]), "3.00 (3.00 to 3.00), 3.00, 3.00; 1 not cut");
        assert_eq!(correctness(Approach::Opa, &[&cut, &not_cut])[3], "1 of 2 (9 to 91%)");
    }
}
