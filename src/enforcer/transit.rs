//! Streams in transit: this replica has let them go, and does not know that another has them.
//!
//! A stream in handover mode has a ticket. It is in transit from the gate to its first holder, and from each holder to
//! the next. It is settled once some replica holds it uncut, or has seen Envoy end it. Until then, or until Envoy must
//! have given it up, the replica that let it go confirms no revocation that covers it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use super::table::{KEY_BYTES, Key, Row, Table};
use super::{AdmitError, Cut, Enforcer, Hold, Opening, State, Stream};
use crate::revocation::{Revocation, Selector};
use crate::time::MAX_TRANSIT;

/// Departures get this share of the memory for streams and records.
const SHARE: usize = 8;
/// For a departure and its stream, beside the `Opening`.
const DEPARTURE_BYTES: usize = 400;
/// In each of two generations, which take 4.5 MiB together.
const MAX_ENDED: usize = 225_000;

/// Names one stream on every replica.
pub type TicketId = u64;

pub struct Departure {
    id: u64,
    stream: Arc<Stream>,
    given_up_at: Instant,
}

impl Row for Departure {
    fn id(&self) -> u64 {
        self.id
    }

    fn keys(&self) -> impl Iterator<Item = Key<'_>> {
        self.stream.keys()
    }

    fn bytes(&self) -> usize {
        DEPARTURE_BYTES + self.stream.opening.bytes() + KEY_BYTES * self.keys().count()
    }
}

#[derive(Default)]
pub struct Transit {
    pub departures: Table<Departure>,
    /// Until then, a departure that was dropped for room could be anybody's.
    overflowed_until: Option<Instant>,
    /// The streams that have ended here lately; the newer generation first. Forgetting one only delays a receipt.
    ended: [HashSet<TicketId>; 2],
    ended_since: Option<Instant>,
}

impl Transit {
    fn age_ended(&mut self, now: Instant) {
        if self.ended[0].len() >= MAX_ENDED || self.ended_since.is_none_or(|since| now >= since + MAX_TRANSIT) {
            (self.ended[1], self.ended_since) = (std::mem::take(&mut self.ended[0]), Some(now));
        }
    }
}

impl State {
    /// Call it in the step that takes the stream out of the index.
    pub(super) fn let_go(&mut self, stream: &Arc<Stream>, has_ended: bool, max_bytes: usize, now: Instant) {
        let Some(ticket) = stream.opening.ticket else { return };
        self.settle(ticket);
        if has_ended {
            self.transit.age_ended(now);
            self.transit.ended[0].insert(ticket);
            return;
        }
        self.index.count_reading(&stream.opening);
        self.transit.departures.insert(|id| Departure { id, stream: stream.clone(), given_up_at: now + MAX_TRANSIT });
        while let Some(oldest) = self.oldest_departure().filter(|_| self.transit.departures.bytes() > max_bytes / SHARE)
        {
            self.transit.overflowed_until = Some(oldest.given_up_at);
            self.forget(&oldest);
        }
    }

    fn settle(&mut self, ticket: TicketId) {
        let nominated = self.transit.departures.nominated(Key::Ticket(ticket), 0, usize::MAX);
        nominated.iter().filter(|one| one.stream.opening.ticket == Some(ticket)).for_each(|one| self.forget(one));
    }

    fn is_settled(&self, ticket: TicketId, now: Instant) -> bool {
        // A replica that thaws as its lease ends still has watches that Envoy gave up long ago.
        let is_held = |stream: &Arc<Stream>| {
            stream.opening.ticket == Some(ticket) && !stream.is_cut() && self.trust.holds_at(now)
        };
        self.transit.ended.iter().any(|ended| ended.contains(&ticket))
            || self.streams().nominated(Key::Ticket(ticket), 0, usize::MAX).iter().any(is_held)
    }

    fn oldest_departure(&self) -> Option<Arc<Departure>> {
        self.transit.departures.nominated(Key::Every, 0, 1).pop()
    }

    fn forget(&mut self, departure: &Departure) {
        self.transit.departures.remove(departure);
        self.index.uncount_reading(&departure.stream.opening);
    }
}

impl Enforcer {
    /// Holds a stream that is running already. One that is covered comes back cut, with any follow-up to be stored.
    pub fn take_over(
        self: &Arc<Self>,
        opening: Opening,
        now: Instant,
    ) -> Result<(Hold, Option<Revocation>), AdmitError> {
        let mut state = self.state.lock();
        let Revocation { selector, record } = match self.check(&state, &opening.principals, opening.at, now) {
            Err(AdmitError::Revoked(revocation)) => *revocation,
            verdict => {
                verdict?;
                opening.ticket.inspect(|&ticket| state.settle(ticket));
                return Ok((self.register(&mut state, opening), None));
            }
        };
        let (stream, mut made) = (state.index.insert(opening), None);
        if let Some((principal, entry)) = stream.opening.covered_by(&selector, &record).next() {
            stream.cut(&Cut::revoked(&selector, entry, None, now));
            made = state.follow_up(principal, stream.opening.at, &selector, &record);
        }
        Ok((Hold::new(self.clone(), stream), made))
    }

    /// The streams in transit from here that `selector` is about, or all of them.
    pub fn in_transit(&self, selector: Option<&Selector>, now: Instant) -> Vec<TicketId> {
        let (key, mut tickets) = (selector.map_or(Key::Every, Key::from), Vec::new());
        self.visit(
            self.state.lock(),
            |state| &state.transit.departures,
            key,
            0,
            |departure| {
                let opening = &departure.stream.opening;
                let is_wanted = now < departure.given_up_at && selector.is_none_or(|one| opening.is_selected_by(one));
                tickets.extend(opening.ticket.filter(|_| is_wanted));
                true
            },
        );
        tickets
    }

    pub fn streams_in_transit(&self) -> usize {
        self.state.lock().transit.departures.len()
    }

    /// Whether `in_transit` may leave some out.
    pub fn has_lost_track(&self, now: Instant) -> bool {
        self.state.lock().transit.overflowed_until.is_some_and(|until| now < until)
    }

    /// Those that this replica holds uncut, or has seen end.
    pub fn settled_among(&self, tickets: &[TicketId], now: Instant) -> Vec<TicketId> {
        tickets.iter().copied().filter(|&ticket| self.state.lock().is_settled(ticket, now)).collect()
    }

    /// Takes another replica's word. `known_before` is `next_departure` from before it was asked: one of those that has
    /// since come back here and left again is in transit anew.
    pub fn settle(&self, tickets: &[TicketId], known_before: u64) {
        for &ticket in tickets {
            let mut state = self.state.lock();
            for departure in state.transit.departures.nominated(Key::Ticket(ticket), 0, usize::MAX) {
                if departure.id < known_before && departure.stream.opening.ticket == Some(ticket) {
                    state.forget(&departure);
                }
            }
        }
    }

    pub fn next_departure(&self) -> u64 {
        self.state.lock().transit.departures.next_id()
    }

    /// Forgets the departures that Envoy must have given up, and counts them.
    pub fn give_up_overdue(&self, now: Instant) -> usize {
        self.state.lock().transit.age_ended(now);
        let give_up = || {
            let mut state = self.state.lock();
            state.oldest_departure().filter(|oldest| oldest.given_up_at <= now).map(|oldest| state.forget(&oldest))
        };
        std::iter::from_fn(give_up).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::enforcer::{Cause, Trust};
    use crate::revocation::arbitrary::session_revoked;
    use crate::revocation::{Claim, Principal};
    use crate::time::Timestamp;

    fn trusting(max_bytes: usize) -> Arc<Enforcer> {
        let enforcer = Enforcer::new(usize::MAX, max_bytes);
        enforcer.trust(Trust::Always);
        enforcer
    }

    fn ticketed(ticket: TicketId, session: &str) -> Opening {
        let (values, mapping) = ([(Claim::Session, session.into())].into(), Default::default());
        let issuer = session_revoked(session, Timestamp::MAX).selector.issuer.into();
        let principal = Principal {
            issuer,
            issued_at: None,
            signed_in_at: None,
            expires_at: None,
            values,
            mapping,
            names: Default::default(),
        };
        Opening { ticket: Some(ticket), ..Opening::of(principal) }
    }

    #[test]
    fn a_stream_is_settled_only_while_held_uncut_or_once_it_has_ended() {
        let (gate, holder, now) = (trusting(usize::MAX), trusting(usize::MAX), Instant::now());
        drop(gate.admit(ticketed(7, "s"), now));
        let in_transit = |session| gate.in_transit(Some(&session_revoked(session, Timestamp::MAX).selector), now);
        assert_eq!([in_transit("s"), in_transit("other"), holder.settled_among(&[7], now)], [vec![7], vec![], vec![]]);

        let (hold, _) = holder.take_over(ticketed(7, "s"), now).unwrap();
        assert_eq!(holder.settled_among(&[7, 8], now), [7]);
        holder.trust(Trust::Until(now + MAX_TRANSIT));
        assert!(holder.settled_among(&[7], now + MAX_TRANSIT).is_empty(), "a stale replica's word is no good");
        hold.stream().cut(&Cut::for_replica(Cause::Shutdown, now));
        drop(hold);
        assert_eq!([holder.settled_among(&[7], now), holder.in_transit(None, now)], [vec![], vec![7]]);

        holder.apply(&[session_revoked("s", Timestamp::MAX)], None, now);
        let (mut hold, _) = holder.take_over(ticketed(7, "s"), now).unwrap();
        assert_eq!((hold.cut().unwrap().cause, holder.settled_among(&[7], now)), (Cause::Revoked, vec![]));
        hold.mark_ended();
        drop(hold);
        assert_eq!([holder.settled_among(&[7], now), holder.in_transit(None, now)], [vec![7], vec![]]);

        gate.settle(&[7], 0);
        assert_eq!(in_transit("s"), [7], "an answer from before it left says nothing");
        gate.settle(&[7], gate.next_departure());
        assert_eq!((in_transit("s"), gate.bytes_held() < 1000), (vec![], true));
    }

    #[test]
    fn departures_keep_to_their_share_and_those_dropped_are_waited_out() {
        let (gate, now) = (trusting(1 << 20), Instant::now());
        (0..100).for_each(|ticket| drop(gate.admit(ticketed(ticket, "s"), now)));
        assert!(!gate.has_lost_track(now));
        (100..1000).for_each(|ticket| drop(gate.admit(ticketed(ticket, "s"), now)));
        assert!(gate.has_lost_track(now) && gate.bytes_held() < (1 << 20) / SHARE + 1000);

        let (kept, later) = (gate.streams_in_transit(), Instant::now() + MAX_TRANSIT);
        assert_eq!([gate.give_up_overdue(now), gate.give_up_overdue(later)], [0, kept]);
        assert!(!gate.has_lost_track(later));
    }
}
