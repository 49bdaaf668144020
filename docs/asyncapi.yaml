asyncapi: 3.0.0
info:
  title: nncusum-stream
  version: 0.1.0
  description: The four topics of a pipeline, under their default names. See formats.md.
defaultContentType: application/json
channels:
  observations:
    address: "{name}.observations"
    parameters: &name
      name: {description: The pipeline's name, default: nncusum}
    messages:
      rows: {$ref: "#/components/messages/rows"}
  reference:
    address: "{name}.reference"
    description: >-
      Normal rows in time order. Rows with the same nncusum.stretch header are consecutive.
      Records with the header nncusum.accepted are the workers' own, and hold what was accepted.
    parameters: *name
    messages:
      rows: {$ref: "#/components/messages/rows"}
  alarms:
    address: "{name}.alarms"
    parameters: *name
    messages:
      alarm:
        description: Keyed by stream. A binary-mode CloudEvent, published at least once.
        headers:
          type: object
          required: [ce_specversion, ce_id, ce_source, ce_type, ce_subject]
          properties:
            ce_specversion: {const: "1.0"}
            ce_id: {type: string}
            ce_source: {type: string}
            ce_type: {enum: [nncusum.change, nncusum.recovery]}
            ce_subject: {type: string}
            ce_time: {type: string, format: date-time}
        payload: {$ref: ./alarm.schema.json}
  dead-letters:
    address: "{name}.dead-letters"
    parameters: *name
    messages:
      letter:
        description: The key, value and headers of a record that could not be used.
        contentType: application/octet-stream
        headers:
          type: object
          required: [nncusum.topic, nncusum.partition, nncusum.offset, nncusum.cause, nncusum.error]
          properties:
            nncusum.topic: {type: string}
            nncusum.partition: {type: string}
            nncusum.offset: {type: string}
            nncusum.cause: {enum: [syntax, shape, value, limit, key, schema, features]}
            nncusum.error: {type: string}
            nncusum.truncated: {const: "true"}
operations:
  detect: {action: receive, channel: {$ref: "#/channels/observations"}}
  learn: {action: receive, channel: {$ref: "#/channels/reference"}}
  alarm: {action: send, channel: {$ref: "#/channels/alarms"}}
  refuse: {action: send, channel: {$ref: "#/channels/dead-letters"}}
components:
  messages:
    rows:
      payload:
        description: A row as an array or an object, or an array of rows.
        type: [array, object, number]
