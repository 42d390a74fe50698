#include "textflag.h"

#define SYS_read	0
#define SYS_clone	56
#define SYS_exit	60
#define SYS_close_range	436
#define CLONE_VM	0x100
#define SIGCHLD	17

// func cloneHolder(pipe int) (pid int)
TEXT ·cloneHolder(SB), NOSPLIT, $0-16
	MOVQ	pipe+0(FP), BX
	MOVQ	$(CLONE_VM|SIGCHLD), DI
	XORL	SI, SI
	XORL	DX, DX
	XORL	R10, R10
	XORL	R8, R8
	MOVL	$SYS_clone, AX
	SYSCALL
	TESTQ	AX, AX
	JEQ	child
	MOVQ	AX, pid+8(FP)
	RET

child:
	// If it kept the pipe's other end it would wait for ever, so it exits at any failure.
	XORL	DI, DI
	LEAQ	-1(BX), SI
	MOVL	$SYS_close_range, AX
	SYSCALL
	TESTQ	AX, AX
	JNE	exit
	LEAQ	1(BX), DI
	MOVQ	$-1, SI
	MOVL	$SYS_close_range, AX
	SYSCALL
	TESTQ	AX, AX
	JNE	exit

	// Nothing is written to the pipe any more, so the read needs no buffer.
	MOVQ	BX, DI
	XORL	SI, SI
	MOVL	$1, DX
	MOVL	$SYS_read, AX
	SYSCALL

exit:
	XORL	DI, DI
	MOVL	$SYS_exit, AX
	SYSCALL
	JMP	exit
