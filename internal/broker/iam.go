package broker

import (
	"context"
	"regexp"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/twmb/franz-go/pkg/sasl"
	msk "github.com/twmb/franz-go/pkg/sasl/aws"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/awscreds"
)

// iam is AWS_MSK_IAM. Each authentication is signed anew, with the keys of that moment.
type iam struct {
	identity config.AWS
	chain    awscreds.Chain
}

var brokerRegion = regexp.MustCompile(`\.([a-z]+(?:-[a-z]+)+-\d+)\.(?:vpce\.)?(?:amazonaws|api)\.`)

func newIAM(identity config.AWS, brokers []string) *iam {
	m := &iam{identity: identity, chain: awscreds.Chain{Profile: identity.Profile}}
	for _, address := range brokers {
		if match := brokerRegion.FindStringSubmatch(address); match != nil {
			m.chain.Region = match[1]
		}
	}
	return m
}

func (*iam) Name() string { return "AWS_MSK_IAM" }

func (m *iam) Authenticate(ctx context.Context, host string) (sasl.Session, []byte, error) {
	keys, err := m.keys(ctx)
	if err != nil {
		return nil, nil, &AuthError{Cause: "found no AWS credentials", Retriable: true, err: err}
	}
	auth := msk.Auth{AccessKey: keys.AccessKeyID, SecretKey: keys.SecretAccessKey, SessionToken: keys.SessionToken, UserAgent: clientName}
	session, message, err := auth.AsManagedStreamingIAMMechanism().Authenticate(ctx, host)
	if err != nil {
		return nil, nil, &AuthError{Cause: "the broker's name holds no AWS region; set AWS_REGION", err: err}
	}
	return session, message, nil
}

func (m *iam) keys(ctx context.Context) (aws.Credentials, error) {
	if id := m.identity; id.AccessKeyID != "" {
		return aws.Credentials{AccessKeyID: id.AccessKeyID, SecretAccessKey: id.SecretAccessKey, SessionToken: id.SessionToken}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, credentialsTimeout)
	defer cancel()
	return m.chain.Retrieve(ctx)
}
