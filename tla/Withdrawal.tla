----------------------------- MODULE Withdrawal -----------------------------
(***************************************************************************)
(* Withdrawal: one person's record, a mistaken revocation that is undone,  *)
(* and another that must stay in force. A token is the time of its issue.  *)
(*                                                                         *)
(* There are no streams, and the member list is always right;              *)
(* Streamcut.tla is about those. Any replica may lag for any time.         *)
(***************************************************************************)
EXTENDS Naturals, FiniteSets, Sequences

CONSTANTS
    Replicas,
    Faults,     \* of "retry", "restart", "disconnect", "lapse", "wipe", "old" and "old-write-back"
    MaxFaults,  \* how many of those one behaviour may have, each at most once
    Others      \* the cut-offs that the other revocation may have, of 1 and 3

VARIABLES
    store,      \* the stored record
    replica,    \* what each process has in memory; see Fresh
    old,        \* the member of the first release: "unborn", "early", "late" or "gone", and its record
    made,       \* the mistaken revocation has been made
    other,      \* the other revocation's cut-off, or 0 until it is made
    receipt,    \* the withdrawal: "none", "queued", "stored", or "lost" before its receipt was complete
    queued,     \* its writer and its record, while it is queued
    awaited,    \* the members at its write that have neither confirmed nor gone
    faults      \* those that have happened

vars == <<store, replica, old, made, other, receipt, queued, awaited, faults>>

-----------------------------------------------------------------------------
(* Records *)

Tokens == 1..4
FirstCutOff == 2
RetryCutOff == 4

\* The id is "none" in a copy: an entry that a first release has written.
Entry(id, at) == [id |-> id, at |-> at]

\* `withdrawn` has the tombstones, each only an id.
\* `owed` is for the properties alone: the other revocation's cut-off, once that has been merged in.
Empty == [entries |-> {}, withdrawn |-> {}, owed |-> 0]

Only(id, at) == [Empty EXCEPT !.entries = {Entry(id, at)}, !.owed = IF at \in Others THEN at ELSE 0]

Covers(record, token) == \E e \in record.entries : token <= e.at
Latest(entries) == {e \in entries : \A f \in entries : f.at <= e.at}
Larger(m, n) == IF m > n THEN m ELSE n

-----------------------------------------------------------------------------
(* The rules. WithdrawalBroken.tla has a wrong one for each. *)

\* By id alone. A copy stays, since it may stand for the other revocation too.
Buries(tombstone, e) == e.id = tombstone

KeptEntries(entries) == entries
KeptTombstones(tombstones) == tombstones
RetryId == "mistake"
WrittenBack(record) == record
OldConfirms == FALSE

Merge(x, y) ==
    LET tombstones == x.withdrawn \cup y.withdrawn
    IN [entries   |-> KeptEntries({e \in x.entries \cup y.entries : \A t \in tombstones : ~Buries(t, e)}),
        withdrawn |-> KeptTombstones(tombstones),
        owed      |-> Larger(x.owed, y.owed)]

\* The first release knows neither ids nor tombstones, and keeps only the latest cut-off.
OldMerge(x, y) ==
    [entries   |-> {Entry("none", e.at) : e \in Latest(x.entries \cup y.entries)},
     withdrawn |-> {},
     owed      |-> Larger(x.owed, y.owed)]

-----------------------------------------------------------------------------
(* State *)

Fresh ==
    [phase  |-> "following",  \* or "away": it serves, but must load; or "lapsed": stale, and no member
     record |-> Empty,
     unread |-> <<>>,         \* the log past its cursor
     misled |-> FALSE]        \* for the properties alone: it has missed the tombstone for a loss of data

NothingQueued == [by |-> {}, record |-> Empty]

Init ==
    /\ store = Empty
    /\ replica = [r \in Replicas |-> Fresh]
    /\ old = [phase |-> "unborn", record |-> Empty, awaited |-> FALSE]
    /\ made = FALSE
    /\ other = 0
    /\ receipt = "none"
    /\ queued = NothingQueued
    /\ awaited = {}
    /\ faults = {}

-----------------------------------------------------------------------------
(* Helpers *)

Following(r) == replica[r].phase = "following"
Serving(r) == replica[r].phase # "lapsed"
Knows(r) == replica[r].record.withdrawn # {}
OldIsMember == old.phase \in {"early", "late"}
Complete == receipt = "stored" /\ awaited = {} /\ ~old.awaited

\* The store lacks something that r has.
Owes(r) ==
    LET merged == Merge(store, WrittenBack(replica[r].record))
    IN merged.entries # store.entries \/ merged.withdrawn # store.withdrawn

StoreLostIt == receipt = "stored" /\ store.withdrawn = {} /\ faults \cap {"wipe", "old"} # {}

Applied(p, record) == [p EXCEPT !.record = Merge(p.record, record)]

Told(p, record, asks) ==
    IF p.phase = "following" THEN [p EXCEPT !.unread = Append(p.unread, [record |-> record, asks |-> asks])] ELSE p

\* The log gets the merged record. The union adds nothing, unless a wrong design forgets tombstones.
Logged(record) ==
    LET merged == Merge(store, record) IN [merged EXCEPT !.withdrawn = merged.withdrawn \cup record.withdrawn]

\* To save states, the writer skips its own entry unless that has news for it.
AfterWriting(p, entry) == IF Applied(p, entry) = p THEN p ELSE Told(p, entry, FALSE)

Write(r, record, asks) ==
    /\ store' = Merge(store, record)
    /\ replica' = [q \in Replicas |->
           IF q = r THEN AfterWriting(Applied(replica[q], record), Logged(record))
           ELSE Told(replica[q], Logged(record), asks)]

\* The first release reads the log at once.
OldRead(entry) == IF OldIsMember THEN [old EXCEPT !.record = OldMerge(old.record, entry)] ELSE old

Happens(fault) ==
    /\ fault \in Faults \ faults /\ Cardinality(faults) < MaxFaults
    /\ faults' = faults \cup {fault}

-----------------------------------------------------------------------------
(* Revocations *)

\* A replica that is out of contact applies it, and writes it when it is back.
Submit(r, record) ==
    IF Following(r) THEN Write(r, record, FALSE) /\ old' = OldRead(Logged(record))
    ELSE replica' = [replica EXCEPT ![r] = Applied(replica[r], record)] /\ UNCHANGED <<store, old>>

Mistake(r) ==
    /\ ~made /\ made' = TRUE
    /\ Submit(r, Only("mistake", FirstCutOff))
    /\ UNCHANGED <<other, receipt, queued, awaited, faults>>

Revoke(r) ==
    /\ other = 0
    /\ \E at \in Others : other' = at /\ Submit(r, Only("other", at))
    /\ UNCHANGED <<made, receipt, queued, awaited, faults>>

\* No mark of handled events stops it.
Retry(r) ==
    /\ made /\ Happens("retry")
    /\ Submit(r, Only(RetryId, RetryCutOff))
    /\ UNCHANGED <<made, other, receipt, queued, awaited>>

-----------------------------------------------------------------------------
(* The withdrawal and its receipt *)

\* A member of the first release stops it. A copy does not.
Withdraw(r) ==
    LET record == replica[r].record
        entries == {e \in record.entries : e.id = "mistake"}
        moved == [record EXCEPT !.entries = record.entries \ entries, !.withdrawn = {"mistake"}]
    IN /\ receipt = "none" /\ entries # {} /\ ~OldIsMember
       /\ replica' = [replica EXCEPT ![r] = Applied(replica[r], moved)]
       /\ receipt' = "queued"
       /\ queued' = [by |-> {r}, record |-> moved]
       /\ UNCHANGED <<store, old, made, other, awaited, faults>>

\* Confirming sooner only makes the properties harder to meet, so the writer does so at once.
WriteWithdrawal(r) ==
    /\ r \in queued.by /\ Following(r)
    /\ Write(r, queued.record, TRUE)
    /\ old' = [OldRead(Logged(queued.record)) EXCEPT !.awaited = OldIsMember /\ ~OldConfirms]
    /\ receipt' = "stored"
    /\ queued' = NothingQueued
    /\ awaited' = {q \in Replicas \ {r} : Serving(q)}
    /\ UNCHANGED <<made, other, faults>>

Follow(r) ==
    /\ replica[r].unread # <<>>
    /\ replica' = [replica EXCEPT ![r] =
           [Applied(replica[r], Head(replica[r].unread).record) EXCEPT !.unread = Tail(replica[r].unread)]]
    /\ awaited' = (IF Head(replica[r].unread).asks THEN awaited \ {r} ELSE awaited)
    /\ UNCHANGED <<store, old, made, other, receipt, queued, faults>>

-----------------------------------------------------------------------------
(* Healing *)

\* A veteran does not wait for the others' write-backs.
Load(r) ==
    /\ ~Following(r)
    /\ replica' = [replica EXCEPT ![r] =
           [Applied(replica[r], store) EXCEPT
               !.phase = "following",
               !.misled = replica[r].misled \/ (~Serving(r) /\ ~Knows(r) /\ StoreLostIt)]]
    /\ UNCHANGED <<store, old, made, other, receipt, queued, awaited, faults>>

\* At any time, as the slow check does, and however far r lags.
WriteBack(r) ==
    /\ Following(r) /\ Owes(r)
    /\ Submit(r, WrittenBack(replica[r].record))
    /\ UNCHANGED <<made, other, receipt, queued, awaited, faults>>

-----------------------------------------------------------------------------
(* Faults *)

\* Dying and loading are one step. In a new epoch it waits for the write-backs of those that are back.
Restart(r) ==
    LET back == IF "wipe" \in faults THEN {q \in Replicas \ {r} : Following(q)} ELSE {}
    IN /\ Happens("restart")
       /\ (\A q \in back : ~Owes(q))
       /\ replica' = [replica EXCEPT ![r] =
              [Applied(Fresh, store) EXCEPT !.misled = StoreLostIt /\ (\A q \in back : ~Knows(q))]]
       /\ receipt' = (IF r \in queued.by THEN "lost" ELSE receipt)
       /\ queued' = (IF r \in queued.by THEN NothingQueued ELSE queued)
       /\ awaited' = awaited \ {r}
       /\ UNCHANGED <<store, old, made, other>>

\* For so long that the log no longer reaches back to its cursor. A shorter absence is lag.
Disconnect(r) ==
    /\ Following(r) /\ Happens("disconnect")
    /\ replica' = [replica EXCEPT ![r].phase = "away", ![r].unread = <<>>]
    /\ UNCHANGED <<store, old, made, other, receipt, queued, awaited>>

\* The same, until its lease runs out and the receipt does without it.
Lapse(r) ==
    /\ Happens("lapse")
    /\ replica' = [replica EXCEPT ![r].phase = "lapsed", ![r].unread = <<>>]
    /\ awaited' = awaited \ {r}
    /\ UNCHANGED <<store, old, made, other, receipt, queued>>

Wipe ==
    /\ Happens("wipe")
    /\ store' = Empty
    /\ replica' = [r \in Replicas |->
           IF Following(r) THEN [replica[r] EXCEPT !.phase = "away", !.unread = <<>>] ELSE replica[r]]
    /\ receipt' = (IF receipt = "stored" /\ ~Complete THEN "lost" ELSE receipt)
    /\ awaited' = {}
    /\ UNCHANGED <<old, made, other, queued>>

-----------------------------------------------------------------------------
(* The member of the first release *)

\* It is "late" if the withdrawal was written without asking it.
OldJoin ==
    /\ Happens("old")
    /\ old' = [old EXCEPT !.phase = IF receipt = "stored" THEN "late" ELSE "early", !.record = OldMerge(Empty, store)]
    /\ UNCHANGED <<store, replica, made, other, receipt, queued, awaited>>

\* It rewrites the key, and logs the result.
OldWrite(record) ==
    /\ store' = OldMerge(store, record)
    /\ replica' = [r \in Replicas |-> Told(replica[r], OldMerge(store, record), FALSE)]
    /\ old' = OldRead(OldMerge(store, record))
    /\ UNCHANGED <<made, receipt, queued, awaited>>

OldRevoke ==
    /\ OldIsMember /\ other = 0
    /\ \E at \in Others : other' = at /\ OldWrite(Only("none", at))
    /\ UNCHANGED faults

OldRetry == OldIsMember /\ made /\ Happens("retry") /\ OldWrite(Only("none", RetryCutOff)) /\ UNCHANGED other

\* Once, or it and the others would undo each other's writes without end, and the log grow with them.
OldWriteBack ==
    /\ OldIsMember /\ (\E e \in old.record.entries : ~Covers(store, e.at))
    /\ Happens("old-write-back")
    /\ OldWrite(old.record)
    /\ UNCHANGED other

OldLeave ==
    /\ OldIsMember
    /\ old' = [phase |-> "gone", record |-> Empty, awaited |-> FALSE]
    /\ UNCHANGED <<store, replica, made, other, receipt, queued, awaited, faults>>

-----------------------------------------------------------------------------

Next ==
    \/ Wipe \/ OldJoin \/ OldRevoke \/ OldRetry \/ OldWriteBack \/ OldLeave
    \/ \E r \in Replicas :
          \/ Mistake(r) \/ Revoke(r) \/ Retry(r) \/ Withdraw(r) \/ WriteWithdrawal(r)
          \/ Follow(r) \/ Load(r) \/ WriteBack(r) \/ Restart(r) \/ Disconnect(r) \/ Lapse(r)

Spec == Init /\ [][Next]_vars

-----------------------------------------------------------------------------
(* What must hold *)

\* The record covers a token that the other revocation does not.
Wrongs(record) == \E token \in Tokens : token > other /\ Covers(record, token)

\* It does so by an entry with an id. Until a first release writes, there is no other kind.
WrongsById(record) == Wrongs([record EXCEPT !.entries = {e \in record.entries : e.id # "none"}])

AtRest == receipt # "queued" /\ \A r \in Replicas : Following(r) /\ replica[r].unread = <<>> /\ ~Owes(r)

\* After a complete receipt, no member refuses a token for the mistake, then or later.
WithdrawalIsFinal ==
    Complete => /\ \A r \in Replicas : Serving(r) => ~Wrongs(replica[r].record)
                /\ (old.phase = "early" => ~Wrongs(old.record))

\* The same, but for what a replica refuses by a copy.
FinalButForCopies ==
    Complete => /\ \A r \in Replicas : Serving(r) => ~WrongsById(replica[r].record)
                /\ (old.phase = "early" => ~Wrongs(old.record))

\* The same, but also for a replica that joined while the store had lost the tombstone, until it gets that.
FinalButForLoss ==
    Complete => \A r \in Replicas : (Serving(r) /\ WrongsById(replica[r].record)) => (replica[r].misled /\ ~Knows(r))

\* With or without a receipt: if one replica has the tombstone, all agree once nothing is left to do.
WithdrawalSpreads ==
    ((\E r \in Replicas : Knows(r)) /\ AtRest) => \A r \in Replicas : Knows(r) /\ ~WrongsById(replica[r].record)

\* A replica that has applied the other revocation, or a record that took it in, refuses what that covers.
NoOtherLifted ==
    \A r \in Replicas : \A token \in Tokens : token <= replica[r].record.owed => Covers(replica[r].record, token)

=============================================================================
