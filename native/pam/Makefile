# make [OUT=directory] builds pam_handlerd.so; it needs the headers of libpam and libsystemd.
OUT ?= .
CFLAGS ?= -O2 -g -fstack-protector-strong -D_FORTIFY_SOURCE=2

# nodelete: libsystemd must not be unloaded from under the program that loaded us.
$(OUT)/pam_handlerd.so: pam_handlerd.c caller.c caller.h later.c later.h
	$(CC) -std=gnu11 -Wall -Wextra -Wconversion -Werror -fPIC -fvisibility=hidden -shared \
	    $(CPPFLAGS) $(CFLAGS) $(LDFLAGS) -Wl,-z,relro,-z,now,-z,nodelete \
	    -o $@ $(filter %.c,$^) -lpam -lsystemd
