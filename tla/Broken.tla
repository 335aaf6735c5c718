------------------------------- MODULE Broken -------------------------------
(* Wrong designs. `check` puts each in place of one definition of          *)
(* Streamcut.tla, and expects a counterexample to one named property.      *)
EXTENDS Properties

\* For Snapshot. Pub/sub alone: a replica loads when it starts, and after a
\* reconnect only listens again. What was announced in between is gone.
PubSubAlone(r) == IF r \in Running THEN {} ELSE store.records

\* For Admit. The check is one step and the entry in the index another.
AdmitInTwoSteps(s, r, t) ==
    /\ \/ /\ stream[s].state = "none"
          /\ MayAdmit(r, t)
          /\ stream' = [stream EXCEPT ![s] =
                           [Admitted(r, t) EXCEPT !.state = "checked", !.held = FALSE]]
       \/ /\ stream[s].state = "checked" /\ stream[s].at = {r} /\ stream[s].token = {t}
          /\ stream' = [stream EXCEPT ![s] = Admitted(r, t)]
    /\ UNCHANGED <<store, replica, acked, receipt, faults, history>>

\* For Settled. A member confirms without waiting for Envoy to close the channels.
ConfirmWithoutWaiting(r, t) == t \in replica[r].denied

\* For Abandoned. The channel ends with OK, which tells Envoy to carry on alone.
EndWithOk(s) == [stream[s] EXCEPT !.held = FALSE]

\* For RightEpoch. A wiped store takes the write and returns its empty member list.
AnyEpoch(r) == replica[r].epoch # 0

\* For CaughtUp. A renewal counts as soon as it returns.
CountAtOnce(r) == TRUE

\* For Hit. A revocation cuts every stream of the replica.
HitEveryone(r, tokens) == IF tokens = {} THEN {} ELSE HeldBy(r)

\* For Write. The source is answered from the queue.
AcknowledgeFromQueue(r, t) ==
    /\ t \in replica[r].queued
    /\ acked' = acked \cup {t}
    /\ UNCHANGED <<store, replica, stream, receipt, faults, history>>

=============================================================================
