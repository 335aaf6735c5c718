-------------------------- MODULE WithdrawalBroken --------------------------
(* Wrong designs for Withdrawal.tla, its limits, and what must be          *)
(* reachable in it. `check` puts each design in place of one rule, and     *)
(* expects a counterexample to one named property.                         *)
EXTENDS Withdrawal

\* For KeptTombstones. The withdrawal deletes the entry wherever it arrives, and leaves nothing.
NoTombstones(tombstones) == {}

\* For KeptEntries. A later entry replaces an earlier one, as in the first release.
LatestOnly(entries) == Latest(entries)

\* For Buries. A tombstone takes everything up to the mistake's cut-off.
UpToCutOff(tombstone, e) == e.id = tombstone \/ e.at <= FirstCutOff

\* For Buries. A tombstone also takes a copy with the mistake's cut-off.
CopiesToo(tombstone, e) == e.id = tombstone \/ e = Entry("none", FirstCutOff)

\* For RetryId.
FreshId == "retry"

\* For WrittenBack.
EntriesOnly(record) == [record EXCEPT !.withdrawn = {}]

\* For OldConfirms.
Yes == TRUE

-----------------------------------------------------------------------------
(* The limits: claims that the protocol does not keep *)

\* The mistake is not back for good.
NeverForgotten == ~(Complete /\ AtRest /\ \A r \in Replicas : Wrongs(replica[r].record))

\* Nor is it back for a while, as long as a replica in contact has the tombstone.
FinalWhileKnown == (\E r \in Replicas : Following(r) /\ Knows(r)) => WithdrawalIsFinal

\* A first release that joins after the write does not refuse for the mistake.
LateMemberAgrees == (Complete /\ old.phase = "late") => ~Wrongs(old.record)

\* Once the first release is gone and all have the tombstone, its copy does not keep the person out.
NoCopyKeepsOut ==
    ~(Complete /\ AtRest /\ old.phase = "gone" /\ \A r \in Replicas : Knows(r) /\ Wrongs(replica[r].record))

-----------------------------------------------------------------------------
(* Claims that the checker must refute, or the properties would hold of nothing *)

Withdrawn == Complete /\ \A r \in Replicas : Knows(r)

\* Everyone admits a token that the mistake covered, and refuses an older one.
NeverLeavesEarlier == ~(Withdrawn /\ \A r \in Replicas : replica[r].record.entries = {Entry("other", 1)})

NeverLeavesLater == ~(Withdrawn /\ \A r \in Replicas : replica[r].record.entries = {Entry("other", 3)})

\* A retry comes after the receipt.
NeverRetriedAfter == [][~(Complete /\ "retry" \in faults' \ faults)]_vars

\* After the receipt, a record from before the withdrawal gets into the store.
NeverStaleCopy == ~(Complete /\ Wrongs(store))

\* After the receipt and a wipe, the store has the tombstone again.
NeverRestoresTombstone == [][~(Complete /\ store.withdrawn = {} /\ store'.withdrawn # {})]_vars

\* The receipt waits for nothing but a first release.
NeverWaitsForOld == ~(receipt = "stored" /\ awaited = {} /\ old.awaited)

\* A replica that holds a copy of the mistake withdraws it all the same.
NeverWithdrawsBesideCopy ==
    [][~(receipt = "none" /\ Entry("none", FirstCutOff) \in queued'.record.entries)]_vars

=============================================================================
