# make [OUT=directory] builds pam_handlerd.so. It needs the headers of libpam, libsystemd, libcrypt
# and p11-kit.
OUT ?= .
CFLAGS ?= -O2 -g -fstack-protector-strong -D_FORTIFY_SOURCE=2

# nodelete: libsystemd must not be unloaded from under the program that loaded us.
$(OUT)/pam_handlerd.so: $(sort $(wildcard *.c *.h))
	$(CC) -std=gnu11 -Wall -Wextra -Wconversion -Werror -fPIC -fvisibility=hidden -shared \
	    -D_GNU_SOURCE -isystem /usr/include/p11-kit-1 \
	    $(CPPFLAGS) $(CFLAGS) $(LDFLAGS) -Wl,-z,relro,-z,now,-z,nodelete \
	    -o $@ $(filter %.c,$^) -lpam -lsystemd -lcrypt
