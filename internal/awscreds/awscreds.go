// Package awscreds finds AWS credentials by the SDK's default chain: the
// environment, the shared files, a web identity, or the container's or instance's role.
package awscreds

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/smithy-go/logging"
)

const (
	// expiryWindow is how long before their expiry temporary credentials are renewed.
	expiryWindow = 5 * time.Minute
	// reloadInterval is how long a provider is kept whose credentials have no expiry, or that found none.
	reloadInterval = 2 * time.Second
)

// Chain caches and renews credentials. It is safe for concurrent use.
type Chain struct {
	// Profile names a profile of the shared files, or is empty for the default.
	Profile string
	// Region is for the chain's own requests, such as assuming a role, unless AWS's settings name one.
	Region string

	mu       sync.Mutex
	provider aws.CredentialsProvider
	// reloadAt is when the provider is built again. The SDK reads files only once, and would miss rotated keys.
	reloadAt time.Time
}

// Retrieve returns the current credentials.
func (c *Chain) Retrieve(ctx context.Context) (aws.Credentials, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !time.Now().Before(c.reloadAt) {
		if err := c.reload(ctx); err != nil {
			return aws.Credentials{}, err
		}
	}
	creds, err := c.provider.Retrieve(ctx)
	if errors.As(err, new(*processcreds.ProviderError)) {
		// The SDK's error quotes the process's output, which may hold a secret.
		return aws.Credentials{}, errors.New("the profile's credential_process failed")
	}
	if err == nil && creds.CanExpire && creds.Expires.After(c.reloadAt) {
		c.reloadAt = creds.Expires
	}
	return creds, err
}

func (c *Chain) reload(ctx context.Context) error {
	loaded, err := awsconfig.LoadDefaultConfig(ctx,
		awsconfig.WithSharedConfigProfile(c.Profile),
		awsconfig.WithDefaultRegion(c.Region),
		awsconfig.WithLogger(logging.Nop{}),
		awsconfig.WithCredentialsCacheOptions(func(o *aws.CredentialsCacheOptions) { o.ExpiryWindow = expiryWindow }),
	)
	if err != nil {
		return err
	}
	c.provider = loaded.Credentials
	c.reloadAt = time.Now().Add(reloadInterval)
	return nil
}
