{{- range $c := include "rowcast.connectors" . | fromJsonArray }}
{{- if and ($c.podDisruptionBudget).enabled (gt (int $c.replicas) 1) (not $c.maintenance) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $c.fullname }}
  namespace: {{ quote $.Release.Namespace }}
  labels: {{- include "rowcast.labels" (list $ $c.selector) | nindent 4 }}
spec:
  maxUnavailable: {{ toJson $c.podDisruptionBudget.maxUnavailable }}
  {{- /* A database outage makes the leader unready, which must not block a node's drain. */}}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- toYaml $c.selector | nindent 6 }}
{{- end }}
{{- end }}
