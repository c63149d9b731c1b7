{{/*
What a connector's pods share with its `helm test` and `verify` pods, so that those see what the connector does.
Both templates take a list: the root context and the connector.
*/}}

{{- define "rowcast.podSpec" -}}
{{- $root := first . -}}
{{- $c := last . -}}
serviceAccountName: {{ $c.serviceAccountName | default (include "rowcast.serviceAccountName" $root) | quote }}
automountServiceAccountToken: {{ default false $c.automountServiceAccountToken }}
enableServiceLinks: false
{{- $optional := pick $c "nodeSelector" "tolerations" "affinity" "priorityClassName" "hostAliases" "dnsConfig" }}
{{- $_ := set $optional "imagePullSecrets" $root.Values.imagePullSecrets }}
{{- $_ = set $optional "securityContext" $c.podSecurityContext }}
{{- $_ = set $optional "initContainers" $c.extraInitContainers }}
{{- range $field, $value := $optional }}
{{- with $value }}
{{ toYaml (dict $field .) }}
{{- end }}
{{- end }}
volumes:
  - name: config
    configMap:
      name: {{ $c.fullname }}
  - name: spill
    emptyDir: {{- toYaml (default dict $c.spill) | nindent 6 }}
  {{- range $entry, $secret := $c.secretFiles }}
  - name: secret-{{ $entry }}
    secret:
      secretName: {{ required (printf "secretFiles.%s of connector %s needs a name" $entry $c.key) $secret.name | quote }}
      {{- with $secret.keys }}
      items:
        {{- range . }}
        - key: {{ quote . }}
          path: {{ quote . }}
        {{- end }}
      {{- end }}
  {{- end }}
  {{- range $entry, $token := $c.projectedTokens }}
  - name: token-{{ $entry }}
    projected:
      sources:
        - serviceAccountToken:
            path: token
            {{- /* Without one, it would be a token for the Kubernetes API. */}}
            audience: {{ required (printf "projectedTokens.%s of connector %s needs an audience" $entry $c.key) $token.audience | quote }}
            expirationSeconds: {{ default 3600 $token.expirationSeconds | int }}
  {{- end }}
  {{- with $c.extraVolumes }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end -}}

{{- define "rowcast.container" -}}
{{- $root := first . -}}
{{- $c := last . -}}
name: rowcast
image: {{ include "rowcast.image" $root | quote }}
imagePullPolicy: {{ $root.Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- range $field, $value := dict "securityContext" $c.securityContext "resources" $c.resources "envFrom" $c.extraEnvFrom }}
{{- with $value }}
{{ toYaml (dict $field .) }}
{{- end }}
{{- end }}
env:
  - name: ROWCAST_LOG
    value: {{ default "info" $c.logLevel | quote }}
  - name: TMPDIR
    value: /tmp
  {{- with $c.awsRoleArn }}
  - name: AWS_ROLE_ARN
    value: {{ quote . }}
  - name: AWS_WEB_IDENTITY_TOKEN_FILE
    value: /var/run/secrets/rowcast/aws/token
  {{- end }}
  {{- range $variable, $secret := $c.secretEnv }}
  {{- if not (and $secret.name $secret.key) }}
  {{- fail (printf "secretEnv.%s of connector %s needs a name and a key" $variable $c.key) }}
  {{- end }}
  - name: {{ quote $variable }}
    valueFrom:
      secretKeyRef: {{- toYaml $secret | nindent 8 }}
  {{- end }}
  {{- with $c.extraEnv }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
volumeMounts:
  - name: config
    mountPath: {{ include "rowcast.configFile" . | dir }}
    readOnly: true
  - name: spill
    mountPath: /tmp
  {{- /* Whole folders: the kubelet never updates a subPath. */}}
  {{- range $entry, $_ := $c.secretFiles }}
  - name: secret-{{ $entry }}
    mountPath: /etc/rowcast/secrets/{{ $entry }}
    readOnly: true
  {{- end }}
  {{- range $entry, $_ := $c.projectedTokens }}
  - name: token-{{ $entry }}
    mountPath: /var/run/secrets/rowcast/{{ $entry }}
    readOnly: true
  {{- end }}
  {{- with $c.extraVolumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end -}}
