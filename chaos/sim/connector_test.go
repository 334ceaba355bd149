package sim

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"strings"
)

// connector writes a stream as Debezium would for a PostgreSQL database, and now and then resends its last messages.
type connector struct {
	rng    *rand.Rand
	stream stream
	round  int
	// models are the tables whose state each step records.
	models []model
	sent   []string
	// lsn is the position of the last change, and committed that of the last commit.
	lsn, committed int
	// sentAt is its own clock, in milliseconds.
	sentAt int
	// announces says that the pipeline has a transaction topic, and open is then the transaction being sent.
	announces bool
	open      *openTransaction
	// mysql says that it reads MySQL instead.
	mysql bool
}

// model is some tables of a stream.
type model interface {
	// record puts what the tables hold now into a step.
	record(s *step)
}

// event is a change to a source table. Its rows have a value for each column, or are nil.
type event struct {
	// hasDefaults says that its columns have those of defaultOf.
	hasDefaults bool
	// stamped says that it has the time of sending. Without a key, nothing else tells a resent insert from the next row of a COPY.
	stamped bool

	table, op     string
	columns       []column
	before, after []int
	// snapshot marks the first or the last row of one.
	snapshot string
}

// column has a name and a Kafka Connect type, which ends in [] for an array.
type column struct{ name, kind string }

// schema returns the members of its Connect schema that give its type.
func (c column) schema() string {
	if element, isArray := strings.CutSuffix(c.kind, "[]"); isArray {
		return fmt.Sprintf(`"type":"array","items":{"type":%q,"optional":true}`, element)
	}
	return fmt.Sprintf(`"type":%q`, c.kind)
}

// json returns the value that a model's number stands for.
func (c column) json(v int) string {
	switch {
	case v == null:
		return "null"
	case strings.HasSuffix(c.kind, "[]"):
		return fmt.Sprintf("[%d,null,%d]", v, -v)
	}
	return fmt.Sprint(v)
}

func newConnector(rng *rand.Rand, models ...model) *connector {
	c := &connector{rng: rng, models: models, lsn: 100, committed: 100}
	c.add(step{})
	return c
}

func (c *connector) add(s step) {
	s.round = c.round
	s.answers = map[string][]string{}
	for _, m := range c.models {
		m.record(&s)
	}
	c.stream.add(s, s.answers)
}

// transaction sends the events of body as one transaction of the source.
func (c *connector) transaction(body func()) {
	if c.announces {
		c.announce(body)
	} else {
		body()
	}
	c.lsn += 10
	c.committed = c.lsn
}

// send adds an event at a new position. The models must already show its effect.
func (c *connector) send(e event) {
	c.lsn += 10
	c.sendAtSamePosition(e)
}

func (c *connector) sendAtSamePosition(e event) {
	var fields []string
	for at, col := range e.columns {
		declared := fmt.Sprintf(`"optional":%t`, col.name != "id")
		if e.hasDefaults && defaultOf(at) != "null" {
			declared = `"optional":false,"default":` + defaultOf(at)
		}
		fields = append(fields, fmt.Sprintf(`{%s,"field":%q,%s}`, col.schema(), col.name, declared))
	}
	schema := fmt.Sprintf(`{"type":"struct","fields":[{"type":"struct","field":"after","fields":[%s]}]}`, strings.Join(fields, ","))
	payload := fmt.Sprintf(`"op":%q,"before":%s,"after":%s,"source":%s`, e.op, e.object(e.before), e.object(e.after), c.source(e))
	if e.stamped {
		payload += `,"ts_ms":` + stampToCome
	}
	if c.open != nil {
		payload += "," + c.enrol(e)
	}
	c.publish(fmt.Sprintf(`{"schema":%s,"payload":{%s}}`, schema, payload))
}

func (c *connector) source(e event) string {
	if c.mysql {
		return fmt.Sprintf(`{"connector":"mysql","db":"public","table":%q,"file":"log.000001","pos":%d,"row":0,"ts_ms":%d}`, e.table, c.lsn, c.committed)
	}
	return fmt.Sprintf(`{"connector":"postgresql","schema":"public","table":%q,"lsn":%d,"sequence":"[\"%d\",\"%[2]d\"]","txId":%[3]d,"ts_ms":%[3]d,"snapshot":%[4]q}`,
		e.table, c.lsn, c.committed, cmp.Or(e.snapshot, "false"))
}

// sendDDL adds a statement of MySQL's. The models must already show its effect.
func (c *connector) sendDDL(table, sql string) {
	c.add(step{}) // a mirror changes its table in a batch before the one that passes the message
	c.lsn += 10
	c.publish(fmt.Sprintf(`{"source":%s,"databaseName":"public","ddl":%q}`, c.source(event{table: table}), sql))
}

// stampToCome holds the place of the time of sending, and restartMillis is how long a connector takes to start again.
const stampToCome, restartMillis = "SENT_AT", 5000

func (c *connector) publish(line string) {
	c.sent = append(c.sent, line)
	c.stampAndAdd(line)
	if lines := resend(c.rng, c.sent); lines != nil {
		c.sentAt += restartMillis
		for _, again := range lines {
			c.stampAndAdd(again)
		}
	}
}

func (c *connector) stampAndAdd(line string) {
	c.sentAt++
	c.add(step{line: strings.Replace(line, stampToCome, fmt.Sprint(c.sentAt), 1)})
}

func (e event) object(row []int) string {
	if row == nil {
		return "null"
	}
	var members []string
	for i, v := range row {
		members = append(members, fmt.Sprintf("%q:%s", e.columns[i].name, e.columns[i].json(v)))
	}
	return "{" + strings.Join(members, ",") + "}"
}
