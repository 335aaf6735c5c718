apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "streamcut.metadata" (list . "" "replica") | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "streamcut.selector" (list . "replica") | nindent 6 }}
