{{/*
Merges the second map of a list into the first, in place. Unlike mergeOverwrite, it lets null remove a key.
*/}}
{{- define "rowcast.merge" -}}
{{- $into := first . -}}
{{- range $key, $value := last . -}}
  {{- if kindIs "invalid" $value -}}
    {{- $_ := unset $into $key -}}
  {{- else if kindIs "map" $value -}}
    {{- if not (kindIs "map" (get $into $key)) -}}
      {{- $_ := set $into $key dict -}}
    {{- end -}}
    {{- include "rowcast.merge" (list (get $into $key) $value) -}}
  {{- else -}}
    {{- $_ := set $into $key $value -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/*
The enabled connectors as a JSON array, each merged over the defaults and given:
  key        its key in `connectors`
  fullname   the name of its objects
  port       the port of http.listen
  selector   the labels of its Deployment's pods
*/}}
{{- define "rowcast.connectors" -}}
{{- $connectors := list -}}
{{- $owners := dict -}}
{{- range $key, $own := .Values.connectors -}}
  {{- $c := dict "config" (dict "name" $key "http" (dict "listen" "0.0.0.0:9090")) -}}
  {{- include "rowcast.merge" (list $c $.Values.defaults) -}}
  {{- include "rowcast.merge" (list $c $own) -}}
  {{- if and (kindIs "map" $own) $c.enabled -}}
    {{- $required := dict "source" "url" "kafka" "brokers" -}}
    {{- /* A format that comes from a variable is known only to Rowcast, which then checks this itself. */ -}}
    {{- if eq (dig "format" "avro" $c.config | lower) "avro" -}}
      {{- $_ := set $required "registry" "url" -}}
    {{- end -}}
    {{- range $section, $setting := $required -}}
      {{- if not (dig $section $setting "" $c.config) -}}
        {{- fail (printf "connector %s has no %s.%s: set it under connectors.%s.config or defaults.config" $key $section $setting $key) -}}
      {{- end -}}
    {{- end -}}

    {{- $identity := toJson (list $c.config.name $c.config.kafka.brokers) -}}
    {{- with get $owners $identity -}}
      {{- fail (printf "connectors %s and %s are both named %s, so they would share one checkpoint: give each its own config.name" . $key $c.config.name) -}}
    {{- end -}}
    {{- $_ := set $owners $identity $key -}}

    {{- $listen := dig "http" "listen" "" $c.config | toString -}}
    {{- if not (regexMatch `^(0\.0\.0\.0|\[::\]):[0-9]+$` $listen) -}}
      {{- fail (printf "connector %s has http.listen %q, which the probes cannot reach: use 0.0.0.0:PORT or [::]:PORT" $key $listen) -}}
    {{- end -}}

    {{- if $c.awsRoleArn -}}
      {{- $tokens := dict "aws" (dict "audience" "sts.amazonaws.com") -}}
      {{- include "rowcast.merge" (list $tokens (default dict $c.projectedTokens)) -}}
      {{- $_ = set $c "projectedTokens" $tokens -}}
    {{- end -}}

    {{- $selector := include "rowcast.releaseSelector" $ | fromYaml -}}
    {{- $_ = set $c "selector" (merge $selector (dict "app.kubernetes.io/component" "connector" "rowcast/connector" $key)) -}}
    {{- $_ = set $c "key" $key -}}
    {{- $_ = set $c "fullname" (include "rowcast.shorten" (printf "%s-%s" (include "rowcast.fullname" $) $key)) -}}
    {{- $_ = set $c "port" (splitList ":" $listen | last | atoi) -}}
    {{- $connectors = append $connectors $c -}}
  {{- end -}}
{{- end -}}
{{- toJson $connectors -}}
{{- end -}}
