package change

import (
	"reflect"
	"testing"
)

func pack(p Envelope) []byte {
	b := StartEnvelope(Position{Partition: p.From, Identity: p.Identity})
	for i := range p.Messages {
		b = AppendToEnvelope(b, &p.Messages[i])
	}
	return b
}

var sampleEnvelope = Envelope{From: Partition{Topic: "orders", ID: 7}, Identity: "id", Messages: []Message{
	{Topic: "orders", Offset: 5, Next: 6, Time: 1e12, Key: []byte("k"), Value: []byte("v"), Headers: []Header{{"a", []byte("b")}, {"null", nil}}},
	{Topic: "orders", Offset: 9, Next: 10, Key: []byte{}},
	{Topic: "orders", Offset: 10, Next: 11, Value: []byte{}},
}}

func TestAnEnvelopeKeepsNilApartFromEmpty(t *testing.T) {
	b := pack(sampleEnvelope)
	if got, err := ReadEnvelope(b); err != nil || !reflect.DeepEqual(got, sampleEnvelope) {
		t.Errorf("read %+v, %v", got, err)
	}
	for _, bad := range [][]byte{nil, b[:len(b)-1], []byte(`{"id":1}`)} {
		if _, err := ReadEnvelope(bad); err == nil {
			t.Errorf("%q is read as an envelope", bad)
		}
	}
}

func FuzzReadEnvelope(f *testing.F) {
	f.Add(pack(sampleEnvelope))
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := ReadEnvelope(b)
		if err != nil {
			return
		}
		if again, err := ReadEnvelope(pack(p)); err != nil || !reflect.DeepEqual(again, p) {
			t.Errorf("%+v is packed and read as %+v, %v", p, again, err)
		}
	})
}
