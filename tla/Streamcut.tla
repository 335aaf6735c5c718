----------------------------- MODULE Streamcut -----------------------------
(***************************************************************************)
(* The replicas, the store they share, and the streams they hold for Envoy.*)
(*                                                                         *)
(* A revocation is named by the token that it covers, so a set of records  *)
(* is a set of tokens and merging is union. There is no clock: a deadline  *)
(* is a step that can come at any moment, in the order that the settings   *)
(* guarantee. Properties.tla says what must hold.                          *)
(***************************************************************************)
EXTENDS Naturals, Sequences, FiniteSets

CONSTANTS
    Replicas,
    Running,    \* the replicas that are ready at first; the others start later
    Tokens,
    Revocable,  \* the tokens that a source may revoke
    Streams,    \* slots: how many streams can be open at once
    Faults,     \* of "crash", "disconnect", "stall", "lapse", "leave", "wipe", "failover"
    MaxFaults   \* how many of those one behaviour may have, each at most once

VARIABLES
    store,      \* its epoch, records and members, and each receipt's epoch
    replica,    \* what each process has in memory; see NewProcess
    stream,     \* each slot's stream; see NoStream
    acked,      \* the revocations whose source was told "accepted"
    receipt,    \* for each of those, the members that have yet to confirm
    faults,     \* those that have happened
    history     \* for the properties only: it never changes what a replica decides

vars == <<store, replica, stream, acked, receipt, faults, history>>

-----------------------------------------------------------------------------
(* State *)

\* For the properties: of the records that a replica lacks, those that the store
\* holds and those that it has lost.
NoGap == [held |-> {}, lost |-> {}]
Gap(r) == [held |-> store.records \ replica[r].denied,
           lost |-> history.stored \ (store.records \cup replica[r].denied)]

\* `behind` counts the entries between the cursor and the head that came back.
NoRenewal == [sent |-> FALSE, behind |-> 0, gap |-> NoGap]

NewProcess ==
    [phase     |-> "offline",  \* then "joined", "loaded", "synced"
     epoch     |-> 0,          \* the epoch that it last joined
     denied    |-> {},         \* the enforcer's deny list
     queued    |-> {},         \* submitted here and not yet written
     members   |-> {},         \* its last member list
     unread    |-> <<>>,       \* the log after its cursor
     renewal   |-> NoRenewal,  \* the renewal that has yet to count
     fresh     |-> FALSE,      \* ready, and not stale
     gap       |-> NoGap]      \* what is left of that renewal's gap once it counted

NoStream ==
    [state  |-> "none",  \* then "open", then "cutting" until Envoy closes it
     at     |-> {},      \* its replica, as a set of one
     token  |-> {},      \* its token, as a set of one
     held   |-> FALSE,   \* it is in that replica's index
     cause  |-> "none",
     misled |-> FALSE]   \* admitted on the word of a store that had lost its record

Init ==
    /\ store = [epoch |-> 1, records |-> {}, members |-> Running,
                askedOn |-> [t \in Revocable |-> 0]]
    /\ replica = [r \in Replicas |->
           IF r \in Running
           THEN [NewProcess EXCEPT !.phase = "synced", !.epoch = 1,
                                   !.members = Running, !.fresh = TRUE]
           ELSE NewProcess]
    /\ stream = [s \in Streams |-> NoStream]
    /\ acked = {}
    /\ receipt = [t \in Revocable |-> {}]
    /\ faults = {}
    /\ history = [submitted |-> {}, stored |-> {}, forgotten |-> {},
                  overlooked |-> [t \in Revocable |-> {}]]

-----------------------------------------------------------------------------
(* Helpers *)

\* Data can flow until Envoy has closed the stream, even while it is being cut.
Live(s) == stream[s].state \in {"open", "cutting"}

HeldBy(r) == {s \in Streams : stream[s].held /\ r \in stream[s].at}

Covered(r, tokens) == {s \in HeldBy(r) : stream[s].token \subseteq tokens}

\* It holds a stream, or can admit one without another call to the store.
Serving(r) == replica[r].fresh \/ replica[r].renewal.sent \/ HeldBy(r) # {}

Cutting(hit, cause) ==
    [s \in Streams |->
        IF s \in hit /\ stream[s].state = "open"
        THEN [stream[s] EXCEPT !.state = "cutting", !.cause = cause]
        ELSE stream[s]]

Entry(records, joined, left) == [records |-> records, joined |-> joined, left |-> left]

Possible(kind) == kind \in Faults \ faults /\ Cardinality(faults) < MaxFaults
Fault(kind) == Possible(kind) /\ faults' = faults \cup {kind}

\* A replica's member list is read only on a new epoch. Once none can come, it is
\* no longer tracked, which saves states.
Tracked == Possible("wipe") \/ Possible("failover")
Noted(members) == IF Tracked THEN members ELSE {}

\* Appends to the log, which is to say to the unread part of all that have a cursor.
\* An entry that would change nothing for a reader counts as read at once.
Logged(processes, entry) ==
    [r \in Replicas |->
        IF /\ processes[r].phase # "offline"
           /\ \/ entry.records \ processes[r].denied # {}
              \/ entry.joined \cup entry.left # {} /\ Tracked
        THEN [processes[r] EXCEPT !.unread = Append(@, entry)]
        ELSE processes[r]]

Offline(process) ==
    [process EXCEPT !.phase = "offline", !.unread = <<>>, !.renewal = NoRenewal]

-----------------------------------------------------------------------------
(* The decisions that Broken.tla gets wrong, one at a time *)

Hit(r, tokens)  == Covered(r, tokens)
Snapshot(r)     == store.records
MayWrite(r)     == replica[r].epoch = store.epoch /\ r \in store.members
CaughtUp(r)     == replica[r].phase # "joined" /\ replica[r].renewal.behind = 0
Settled(r, t)   == t \in replica[r].denied /\ Covered(r, {t}) = {}
Gone(r, t)      == r \notin store.members /\ store.askedOn[t] = store.epoch
MayLapse(r)     == ~Serving(r)
Abandoned(s)    == NoStream
EpochAfterLoss  == store.epoch + 1

-----------------------------------------------------------------------------
(* Streams *)

MayAdmit(r, t) == replica[r].fresh /\ t \notin replica[r].denied

Admitted(r, t) ==
    [NoStream EXCEPT !.state = "open", !.at = {r}, !.token = {t}, !.held = TRUE,
                     !.misled = (t \in replica[r].gap.lost)]

\* The check and the entry in the index are one step.
Admit(s, r, t) ==
    /\ stream[s].state = "none"
    /\ MayAdmit(r, t)
    /\ stream' = [stream EXCEPT ![s] = Admitted(r, t)]
    /\ UNCHANGED <<store, replica, acked, receipt, faults, history>>

Release(s) ==
    /\ stream' = [stream EXCEPT ![s] = NoStream]
    /\ UNCHANGED <<store, replica, acked, receipt, faults, history>>

\* The client or the service ends the stream.
HangUp(s) == stream[s].state = "open" /\ Release(s)

\* Envoy acts on a cut and closes the channel. Only now does the index let go.
Close(s) == stream[s].state = "cutting" /\ Release(s)

-----------------------------------------------------------------------------
(* Revocations and receipts *)

\* A source hands a revocation to one replica, which applies it and queues it.
\* If that replica dies before it answers, the source may try again.
Submit(r, t) ==
    /\ t \notin acked
    /\ \A other \in Replicas : t \notin replica[other].queued
    /\ replica' = [replica EXCEPT ![r].denied = @ \cup {t}, ![r].queued = @ \cup {t}]
    /\ stream' = Cutting(Hit(r, {t}), "revoked")
    /\ history' = [history EXCEPT !.submitted = @ \cup {t}]
    /\ UNCHANGED <<store, acked, receipt, faults>>

\* The store merges it, logs it and returns its members; the source is answered.
\* The writer has its own connection, so it need only be a member on this epoch.
Write(r, t) ==
    /\ t \in replica[r].queued
    /\ MayWrite(r)
    /\ store' = [store EXCEPT !.records = @ \cup {t}, !.askedOn[t] = store.epoch]
    /\ replica' = Logged([replica EXCEPT ![r].queued = @ \ {t}], Entry({t}, {}, {}))
    /\ acked' = acked \cup {t}
    /\ receipt' = [receipt EXCEPT ![t] = store.members]
    /\ history' = [history EXCEPT !.stored = @ \cup {t},
                                  !.overlooked[t] = history.forgotten]
    /\ UNCHANGED <<stream, faults>>

\* A member confirms: it has applied the record and the channels are closed.
CanAnswer(r, t) == r \in receipt[t] /\ replica[r].phase # "offline" /\ Settled(r, t)

Answer(r, t) ==
    /\ CanAnswer(r, t)
    /\ receipt' = [receipt EXCEPT ![t] = @ \ {r}]
    /\ UNCHANGED <<store, replica, stream, acked, faults, history>>

\* A member that has left, or whose lease has run out, is no longer waited for.
\* Its absence from the member list shows that only on the epoch of the write.
CanExcuse(r, t) == r \in receipt[t] /\ Gone(r, t)

Excuse(r, t) ==
    /\ CanExcuse(r, t)
    /\ receipt' = [receipt EXCEPT ![t] = @ \ {r}]
    /\ UNCHANGED <<store, replica, stream, acked, faults, history>>

Complete(t) == t \in acked /\ receipt[t] = {}

-----------------------------------------------------------------------------
(* Keeping current *)

\* A replica registers, and on a new epoch registers its last member list too.
\* Its cursor goes to the head of the log. This is no renewal: it stays as stale as it was.
\* After a loss of data, whoever is serving and on neither list is forgotten.
Join(r) ==
    /\ replica[r].phase = "offline"
    /\ LET newEpoch == replica[r].epoch # store.epoch
           listed   == IF newEpoch THEN replica[r].members \cup {r} ELSE {r}
           members  == store.members \cup listed
           unknown  == IF newEpoch /\ store.epoch > 1
                       THEN {other \in Replicas \ replica[r].members : Serving(other)}
                       ELSE {}
       IN /\ store' = [store EXCEPT !.members = members]
          /\ replica' = [Logged(replica, Entry({}, {r} \ store.members, {})) EXCEPT
                            ![r].phase = "joined",
                            ![r].epoch = store.epoch,
                            ![r].members = Noted(members)]
          /\ history' = [history EXCEPT !.forgotten = (@ \cup unknown) \ members]
    /\ UNCHANGED <<stream, acked, receipt, faults>>

\* It applies a snapshot. Following and renewing go on meanwhile.
Load(r) ==
    /\ replica[r].phase = "joined"
    /\ replica' = [replica EXCEPT ![r].phase = "loaded", ![r].denied = @ \cup Snapshot(r)]
    /\ stream' = Cutting(Hit(r, Snapshot(r)), "revoked")
    /\ UNCHANGED <<store, acked, receipt, faults, history>>

\* It writes what the store lacks, through the log so that the others hear of it.
WriteBack(r) ==
    /\ replica[r].phase = "loaded"
    /\ MayWrite(r)
    /\ LET missing == replica[r].denied \ store.records
       IN /\ store' = [store EXCEPT !.records = @ \cup missing]
          /\ replica' = Logged([replica EXCEPT ![r].phase = "synced"], Entry(missing, {}, {}))
          /\ history' = [history EXCEPT !.stored = @ \cup missing]
    /\ UNCHANGED <<stream, acked, receipt, faults>>

\* It applies the next entry. Updating the deny list and finding streams are one step.
Follow(r) ==
    /\ replica[r].unread # <<>>
    /\ LET entry == Head(replica[r].unread)
       IN /\ replica' = [replica EXCEPT
                            ![r].unread = Tail(@),
                            ![r].denied = @ \cup entry.records,
                            ![r].members = (@ \cup entry.joined) \ entry.left,
                            ![r].renewal.behind = IF @ > 0 THEN @ - 1 ELSE 0]
          /\ stream' = Cutting(Hit(r, entry.records), "revoked")
    /\ UNCHANGED <<store, acked, receipt, faults, history>>

\* It renews its lease, and learns the head and the member list.
\* A renewal that would only move the deadline changes nothing here, and is skipped.
Renew(r) ==
    /\ replica[r].phase # "offline"
    /\ r \in store.members
    /\ ~replica[r].renewal.sent
    /\ \/ ~replica[r].fresh
       \/ replica[r].gap # Gap(r)
       \/ Tracked /\ replica[r].members # store.members
    /\ replica' = [replica EXCEPT
                      ![r].members = Noted(store.members),
                      ![r].renewal = [sent |-> TRUE, behind |-> Len(replica[r].unread), gap |-> Gap(r)]]
    /\ UNCHANGED <<store, stream, acked, receipt, faults, history>>

\* The store refuses one whose lease has run out, so it must join again.
Refused(r) ==
    /\ replica[r].phase # "offline"
    /\ r \notin store.members
    /\ replica' = [replica EXCEPT ![r] = Offline(@)]
    /\ UNCHANGED <<store, stream, acked, receipt, faults, history>>

\* The renewal counts once the replica is loaded and has applied the log up to that head.
Counts(r) == replica[r].renewal.sent /\ CaughtUp(r)

Renewed(r) ==
    /\ Counts(r)
    /\ replica' = [replica EXCEPT ![r].fresh = TRUE,
                                  ![r].gap = [held |-> replica[r].renewal.gap.held \ replica[r].denied,
                                              lost |-> replica[r].renewal.gap.lost \ replica[r].denied],
                                  ![r].renewal = NoRenewal]
    /\ UNCHANGED <<store, stream, acked, receipt, faults, history>>

Stale(r, renewal) ==
    /\ replica' = [replica EXCEPT ![r].fresh = FALSE, ![r].gap = NoGap,
                                  ![r].renewal = renewal]
    /\ stream' = Cutting(HeldBy(r), "stale")
    /\ UNCHANGED <<store, acked, receipt, history>>

\* max_staleness passes with the store out of reach: it cuts all that it holds.
GoStale(r) ==
    /\ replica[r].fresh
    /\ replica[r].phase = "offline"
    /\ Stale(r, NoRenewal)
    /\ UNCHANGED faults

-----------------------------------------------------------------------------
(* Faults *)

\* A process dies. Its channels end with an error, so Envoy ends their streams.
\* A new process takes its name with empty memory, and joins later or never.
Crash(r) ==
    /\ Fault("crash")
    /\ replica' = [replica EXCEPT ![r] = NewProcess]
    /\ stream' = [s \in Streams |-> IF s \in HeldBy(r) THEN Abandoned(s) ELSE stream[s]]
    /\ UNCHANGED <<store, acked, receipt, history>>

\* A connection breaks, or the log is trimmed past the cursor. The replica serves on.
Disconnect(r) ==
    /\ replica[r].phase # "offline"
    /\ Fault("disconnect")
    /\ replica' = [replica EXCEPT ![r] = Offline(@)]
    /\ UNCHANGED <<store, stream, acked, receipt, history>>

\* max_staleness passes with no error: a pause, or a half-dead connection.
\* A renewal that has yet to count may be too old by then as well.
Stall(r) ==
    /\ replica[r].phase # "offline"
    /\ replica[r].fresh \/ replica[r].renewal.sent
    /\ Fault("stall")
    /\ \E renewal \in {replica[r].renewal, NoRenewal} : Stale(r, renewal)

\* A lease runs out. It outlasts max_staleness and Envoy's keepalive together,
\* so by then its member has stopped serving.
Lapse(r) ==
    /\ Fault("lapse")
    /\ r \in store.members
    /\ MayLapse(r)
    /\ store' = [store EXCEPT !.members = @ \ {r}]
    /\ UNCHANGED <<replica, stream, acked, receipt, history>>

\* A process shuts down, and leaves after its last stream. Another may take its name.
Leave(r) ==
    /\ Fault("leave")
    /\ replica[r].phase # "offline"
    /\ HeldBy(r) = {}
    /\ store' = [store EXCEPT !.members = @ \ {r}]
    /\ replica' = Logged([replica EXCEPT ![r] = NewProcess], Entry({}, {}, {r}))
    /\ UNCHANGED <<stream, acked, receipt, history>>

\* Loading, following and renewing all fail on another epoch, so each replica
\* must join again. Until then it serves on, and its writer knows nothing.
NewEpoch(records, members) ==
    /\ store' = [store EXCEPT !.epoch = EpochAfterLoss, !.records = records, !.members = members]
    /\ replica' = [r \in Replicas |-> Offline(replica[r])]
    /\ UNCHANGED <<stream, acked, receipt, history>>

\* The store loses everything.
Wipe == Fault("wipe") /\ NewEpoch({}, {})

\* A copy that was behind takes over. A lease whose renewal it missed counts as lost.
Failover ==
    /\ Fault("failover")
    /\ \E records \in SUBSET store.records, members \in SUBSET store.members :
          NewEpoch(records, members)

-----------------------------------------------------------------------------

\* A receipt that completes sooner, or a renewal that counts sooner, only makes the
\* properties harder to meet. So these go first whenever they can, which saves states.
PromptDue == \E r \in Replicas : Counts(r) \/ \E t \in Revocable : CanAnswer(r, t) \/ CanExcuse(r, t)
Prompt    == \E r \in Replicas : Renewed(r) \/ \E t \in Revocable : Answer(r, t) \/ Excuse(r, t)

Other ==
    \/ \E s \in Streams :
          \/ \E r \in Replicas, t \in Tokens : Admit(s, r, t)
          \/ HangUp(s)
          \/ Close(s)
    \/ \E r \in Replicas :
          \/ \E t \in Revocable : Submit(r, t) \/ Write(r, t)
          \/ Join(r) \/ Load(r) \/ WriteBack(r) \/ Follow(r)
          \/ Renew(r) \/ Refused(r) \/ GoStale(r)
    \/ /\ Cardinality(faults) < MaxFaults
       /\ \/ \E r \in Replicas : Crash(r) \/ Disconnect(r) \/ Stall(r) \/ Lapse(r) \/ Leave(r)
          \/ Wipe
          \/ Failover

Next == IF PromptDue THEN Prompt ELSE Other

Spec == Init /\ [][Next]_vars

\* Nothing obliges a client to hang up, or a replica that is cut off to come back.
FairSpec ==
    /\ Init
    /\ [][Next]_vars
    /\ WF_vars(Prompt)
    /\ \A s \in Streams : WF_vars(Close(s))
    /\ \A r \in Replicas : WF_vars(Load(r) \/ Follow(r) \/ Refused(r) \/ GoStale(r))

=============================================================================
