{{- if .Values.networkPolicy.enabled }}
{{- range $c := include "rowcast.connectors" . | fromJsonArray }}
{{- $egress := concat (default list $.Values.networkPolicy.egress) (default list $c.extraEgress) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $c.fullname }}
  namespace: {{ quote $.Release.Namespace }}
  labels: {{- include "rowcast.labels" (list $ $c.selector) | nindent 4 }}
spec:
  {{- /* Without the component, so that the `helm test` and `verify` pods are held to the same rules. */}}
  podSelector:
    matchLabels: {{- omit $c.selector "app.kubernetes.io/component" | toYaml | nindent 6 }}
  policyTypes: [Ingress, Egress]
  {{- with $.Values.networkPolicy.metricsFrom }}
  ingress:
    - from: {{- toYaml . | nindent 8 }}
      ports:
        - { protocol: TCP, port: {{ int $c.port }} }
  {{- end }}
  egress:
    {{- if $egress }}
    - ports:
        - { protocol: UDP, port: 53 }
        - { protocol: TCP, port: 53 }
    {{- toYaml $egress | nindent 4 }}
    {{- $logins := default dict $.Values.networkPolicy.logins }}
    {{- with $logins.https }}
    - to: {{- toYaml . | nindent 8 }}
      ports: [{ protocol: TCP, port: 443 }]
    {{- end }}
    {{- if $logins.eksPodIdentity }}
    - to:
        - ipBlock: { cidr: 169.254.170.23/32 }
        - ipBlock: { cidr: "fd00:ec2::23/128" }
      ports: [{ protocol: TCP, port: 80 }]
    {{- end }}
    {{- if $logins.gkeMetadata }}
    {{- /* The first is for Dataplane V2. Under Calico, a policy sees the address that the node has put in its place. */}}
    - to: [{ ipBlock: { cidr: 169.254.169.254/32 } }]
      ports: [{ protocol: TCP, port: 80 }]
    - to: [{ ipBlock: { cidr: 169.254.169.252/32 } }]
      ports: [{ protocol: TCP, port: 988 }]
    {{- end }}
    {{- else }}
    - {}
    {{- end }}
{{- end }}
{{- end }}
