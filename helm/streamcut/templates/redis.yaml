{{- if .Values.redis.enabled -}}
{{- $redis := .Values.redis -}}
{{- $selector := include "streamcut.selector" (list . "redis") -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "streamcut.metadata" (list . "-redis" "redis") | nindent 2 }}
spec:
  selector:
    {{- $selector | nindent 4 }}
  ports:
    - { name: redis, port: 6379, targetPort: redis }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "streamcut.metadata" (list . "-redis" "redis") | nindent 2 }}
spec:
  serviceName: {{ include "streamcut.name" . }}-redis
  replicas: 1
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- $selector | nindent 8 }}
        {{- include "streamcut.outsideMesh" . | nindent 8 }}
    spec:
      {{- include "streamcut.pod" . | nindent 6 }}
      containers:
        - name: redis
          {{- include "streamcut.container" (list . $redis.image) | nindent 10 }}
          command: [redis-server]
          args:
            - --requirepass
            - $(PASSWORD)
            - --dir
            - /data
            - --save
            - ""
            - --appendonly
            - "yes"
            # What streamcut acknowledges is on the disk.
            - --appendfsync
            - always
            - --maxmemory
            - {{ $redis.maxMemory }}
            - --maxmemory-policy
            - noeviction
          env:
            - name: PASSWORD
              valueFrom:
                secretKeyRef:
                  name: {{ .Values.existingSecret | default (include "streamcut.name" .) | quote }}
                  key: redis-password
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: redis }
            periodSeconds: 2
          resources:
            {{- toYaml $redis.resources | nindent 12 }}
          volumeMounts:
            - { name: data, mountPath: /data }
      {{- if not $redis.persistence.enabled }}
      volumes:
        - { name: data, emptyDir: {} }
      {{- else }}
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $redis.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ $redis.persistence.size }} }
      {{- end }}
{{- end }}
