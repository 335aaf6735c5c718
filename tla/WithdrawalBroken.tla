-------------------------- MODULE WithdrawalBroken --------------------------
(* Wrong designs for Withdrawal.tla, its limits, and what must be          *)
(* reachable in it. `check` puts each design in place of one rule, and     *)
(* expects a counterexample to one named property.                         *)
EXTENDS Withdrawal

\* For KeptTombstones. The withdrawal deletes the entry wherever it arrives, and leaves nothing.
NoTombstones(tombstones) == {}

\* For KeptEntries. A later entry replaces an earlier one, as in the first release.
LatestOnly(entries) == Latest(entries)

\* For Buries. A tombstone takes everything up to its cut-off.
UpToCutOff(tombstone, e) == e.id = tombstone.id \/ e.at <= tombstone.at

\* For RetryId.
FreshId == "retry"

\* For WrittenBack.
EntriesOnly(record) == [record EXCEPT !.withdrawn = {}]

\* For OldConfirms.
Yes == TRUE

\* For HasCopy. A copy without an id does not stop a withdrawal.
NoCopy(record, entries) == FALSE

\* For Buries. A copy without an id stays. That keeps NoOtherLifted at the cost of WithdrawalIsFinal.
ByIdAlone(tombstone, e) == e.id = tombstone.id

-----------------------------------------------------------------------------
(* The limits: claims that the protocol does not keep *)

\* The mistake is not back for good.
NeverForgotten == ~(Complete /\ AtRest /\ \A r \in Replicas : Wrongs(replica[r].record))

\* Nor is it back for a while, as long as a replica in contact has the tombstone.
FinalWhileKnown == (\E r \in Replicas : Following(r) /\ Knows(r)) => WithdrawalIsFinal

\* A first release that joins after the write does not refuse for the mistake.
LateMemberAgrees == (Complete /\ old.phase = "late") => ~Wrongs(old.record)

\* The other revocation, once stored, is not lost to everyone for good.
OtherSurvives ==
    (Complete /\ AtRest /\ ~OldIsMember /\ store.owed > 0) => \E r \in Replicas : Covers(replica[r].record, other)

-----------------------------------------------------------------------------
(* Claims that the checker must refute, or the properties would hold of nothing *)

Withdrawn == Complete /\ \A r \in Replicas : Knows(r)

\* Everyone admits a token that the mistake covered, and refuses an older one.
NeverLeavesEarlier == ~(Withdrawn /\ \A r \in Replicas : replica[r].record.entries = {Entry("other", 1)})

NeverLeavesLater == ~(Withdrawn /\ \A r \in Replicas : replica[r].record.entries = {Entry("other", 3)})

\* A retry comes after the receipt.
NeverRetriedAfter == [][~(Complete /\ "retry" \in faults' \ faults)]_vars

\* After the receipt, a copy from before the withdrawal gets into the store.
NeverStaleCopy == ~(Complete /\ Wrongs(store))

\* After the receipt and a wipe, the store has the tombstone again.
NeverRestoresTombstone == [][~(Complete /\ store.withdrawn = {} /\ store'.withdrawn # {})]_vars

\* The receipt waits for nothing but a first release.
NeverWaitsForOld == ~(receipt = "stored" /\ awaited = {} /\ old.awaited)

=============================================================================
